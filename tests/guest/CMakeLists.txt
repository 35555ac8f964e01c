# The guest runs this machine's programs on Debian's amd64 kernel.
if(CMAKE_SYSTEM_PROCESSOR STREQUAL "x86_64" AND NOT NMRAID_SANITIZE)
  add_test(NAME guest_kernel COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/kernel_test.sh ${PROJECT_BINARY_DIR})
  # The cost makes ctest start it first.
  set_tests_properties(guest_kernel PROPERTIES LABELS guest TIMEOUT 900 COST 1000)
endif()
