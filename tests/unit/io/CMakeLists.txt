nmraid_unit_test(io_test
  SOURCES block_info_test.cpp claim_test.cpp event_loop_test.cpp file_device_test.cpp
          host_device_test.cpp nbd_device_test.cpp
  LIBRARIES nmraid_attach nmraid_devices LABELS threads)
