nmraid_unit_test(nbd_test SOURCES exports_test.cpp fuzz_test.cpp handover_test.cpp limits_test.cpp protocol_test.cpp
  LIBRARIES nmraid_nbd PkgConfig::LIBNBD LABELS threads)
