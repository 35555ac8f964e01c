# The interfaces and coroutine tools, which are all that the engine and the simulator need.
add_library(nmraid_async STATIC sync.cpp)
target_link_libraries(nmraid_async PUBLIC nmraid_base)

pkg_check_modules(URING REQUIRED IMPORTED_TARGET liburing)
pkg_check_modules(LIBNBD REQUIRED IMPORTED_TARGET GLOBAL libnbd)

# The real world: the event loop, sockets, and members on files, block devices and NBD servers.
add_library(nmraid_io STATIC
  claim.cpp claim_record.cpp event_loop.cpp file_device.cpp local_file.cpp member_opener.cpp
  nbd_device.cpp nbd_link.cpp operation.cpp poll_backend.cpp process.cpp socket.cpp
  uring_backend.cpp worker_pool.cpp)
target_link_libraries(nmraid_io PUBLIC nmraid_async PRIVATE PkgConfig::URING PkgConfig::LIBNBD)
