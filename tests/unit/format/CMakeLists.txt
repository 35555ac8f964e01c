nmraid_unit_test(format_test SOURCES format_test.cpp LIBRARIES nmraid_format)
