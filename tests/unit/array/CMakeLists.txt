nmraid_unit_test(array_test SOURCES forgery_test.cpp parts_test.cpp LIBRARIES nmraid_sim_machine)
