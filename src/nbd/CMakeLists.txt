
pkg_check_modules(NETLINK REQUIRED IMPORTED_TARGET libnl-genl-3.0)
add_library(nmraid_attach STATIC attachment.cpp block_node.cpp fuse_loop.cpp helper_program.cpp
                                 host_device.cpp kernel_nbd.cpp)
target_link_libraries(nmraid_attach PUBLIC nmraid_io PRIVATE PkgConfig::NETLINK)
