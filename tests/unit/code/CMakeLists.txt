nmraid_unit_test(code_test
  SOURCES algebra_test.cpp code_test.cpp read_write_test.cpp reference.cpp salvage_test.cpp
          xor_sweep_test.cpp
  LIBRARIES nmraid_code Threads::Threads)
target_include_directories(code_test PRIVATE ${PROJECT_SOURCE_DIR}/src)

# A sanitized library does not link into a plain program.
if(NOT NMRAID_SANITIZE)
  add_test(NAME code_install_test
    COMMAND ${CMAKE_COMMAND} -DBUILD=${PROJECT_BINARY_DIR}
            -DSCRATCH=${CMAKE_CURRENT_BINARY_DIR}/installed -DGENERATOR=${CMAKE_GENERATOR}
            -DCOMPILER=${CMAKE_CXX_COMPILER} -P ${CMAKE_CURRENT_SOURCE_DIR}/install_test.cmake)
  set_tests_properties(code_install_test PROPERTIES LABELS unit TIMEOUT 300)
endif()
