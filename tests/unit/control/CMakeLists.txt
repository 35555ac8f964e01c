nmraid_unit_test(control_test
  SOURCES formats_test.cpp request_test.cpp server_test.cpp
  LIBRARIES nmraid_control nmraid_rescue)
target_compile_options(control_test PRIVATE -O0)
target_compile_definitions(control_test PRIVATE NMRAID_DOCS="${PROJECT_SOURCE_DIR}/docs")
