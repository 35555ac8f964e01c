add_library(nmraid_sim_machine STATIC clock.cpp disk.cpp machine.cpp medium.cpp report.cpp)
target_include_directories(nmraid_sim_machine PUBLIC ${PROJECT_SOURCE_DIR}/tests)
target_link_libraries(nmraid_sim_machine PUBLIC nmraid_engine)

add_executable(nmraid_sim admin.cpp clients.cpp disaster.cpp heap.cpp life.cpp main.cpp model.cpp
  saboteur.cpp mark_readers.cpp volume_admin.cpp volume_endings.cpp volume_orders.cpp tenants.cpp)
# Inlined into its callers, this operator delete looks to GCC like a mismatched free().
set_source_files_properties(heap.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
target_link_libraries(nmraid_sim PRIVATE nmraid_sim_machine)

add_test(NAME sim_power_cuts COMMAND nmraid_sim --cuts 2000 --jobs 2)
set_tests_properties(sim_power_cuts PROPERTIES LABELS sim PROCESSORS 2 TIMEOUT 600)

add_executable(sim_scripted_test absent_members_test.cpp checkpoint_test.cpp crowding_test.cpp
  full_array_test.cpp full_log_test.cpp full_members_test.cpp intent_log_test.cpp pool_test.cpp
  interleavings_test.cpp label_test.cpp regression_test.cpp rig.cpp seams_test.cpp traffic_test.cpp
  mirror_test.cpp slow_members_test.cpp twins_test.cpp volumes_test.cpp wrong_parity_test.cpp
  volume_seams_test.cpp backlog_test.cpp log_members_test.cpp hand_over_seams_test.cpp
  mishaps_test.cpp)
target_link_libraries(sim_scripted_test PRIVATE nmraid_sim_machine GTest::gtest_main)
add_test(NAME sim_scripted_test COMMAND sim_scripted_test --gtest_brief=1)
set_tests_properties(sim_scripted_test PROPERTIES LABELS sim TIMEOUT 1500 COST 900)

add_executable(sim_admin_test advice_test.cpp healing_test.cpp rig.cpp)
target_link_libraries(sim_admin_test PRIVATE nmraid_sim_machine nmraid_control GTest::gtest_main)
add_test(NAME sim_admin_test COMMAND sim_admin_test --gtest_brief=1)
set_tests_properties(sim_admin_test PROPERTIES LABELS sim TIMEOUT 600)
