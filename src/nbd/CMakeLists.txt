
pkg_check_modules(NETLINK REQUIRED IMPORTED_TARGET libnl-genl-3.0)
add_library(nmraid_attach STATIC attachment.cpp block_node.cpp fuse_loop.cpp host_device.cpp
                                 kernel_nbd.cpp)
target_link_libraries(nmraid_attach PUBLIC nmraid_io PRIVATE PkgConfig::NETLINK)

pkg_check_modules(GNUTLS REQUIRED IMPORTED_TARGET gnutls)
add_library(nmraid_nbd STATIC channel.cpp handshake.cpp reply_queue.cpp request_reader.cpp
                              server.cpp tls.cpp transmission.cpp)
target_link_libraries(nmraid_nbd PUBLIC nmraid_io PRIVATE PkgConfig::GNUTLS)
