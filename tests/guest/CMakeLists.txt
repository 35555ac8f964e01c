# The guest runs this machine's programs on Debian's amd64 kernel.
if(CMAKE_SYSTEM_PROCESSOR STREQUAL "x86_64" AND NOT NMRAID_SANITIZE)
  add_test(NAME guest_kernel COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/kernel_test.sh ${PROJECT_BINARY_DIR})
  add_test(NAME guest_ublk COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/kernel_test.sh ${PROJECT_BINARY_DIR})
  add_test(NAME guest_layers COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/layers_test.sh ${PROJECT_BINARY_DIR})
  add_test(NAME guest_nbd COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/nbd_test.sh ${PROJECT_BINARY_DIR})
  set_tests_properties(guest_ublk PROPERTIES ENVIRONMENT NMRAID_GUEST_DRIVER=ublk)
  # The cost makes ctest start them first.
  set_tests_properties(guest_kernel guest_ublk guest_layers guest_nbd
                       PROPERTIES LABELS guest TIMEOUT 900 COST 1000)
endif()
