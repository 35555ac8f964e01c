nmraid_unit_test(nbd_test SOURCES fuzz_test.cpp limits_test.cpp protocol_test.cpp
  LIBRARIES nmraid_nbd PkgConfig::LIBNBD LABELS threads)
