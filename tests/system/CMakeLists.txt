# Debian's own Python is the one that sees python3-libnbd.
find_program(NMRAID_PYTHON python3 HINTS /usr/bin REQUIRED)

file(GLOB topics CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} test_*.py)
foreach(file ${topics})
  string(REGEX REPLACE "^test_(.*)\\.py$" "system_\\1" name ${file})
  add_test(NAME ${name} COMMAND ${NMRAID_PYTHON} -B -m pytest ${file}
           WORKING_DIRECTORY ${CMAKE_CURRENT_SOURCE_DIR})
  set_tests_properties(${name} PROPERTIES LABELS system TIMEOUT 900
                       ENVIRONMENT NMRAID_BIN=${CMAKE_RUNTIME_OUTPUT_DIRECTORY})
endforeach()
