add_library(nmraid_jobs STATIC
  drain_plan.cpp engine.cpp engine_commands.cpp extract.cpp job_runner.cpp locate.cpp
  member_commands.cpp metadata_check.cpp mover.cpp rebuild.cpp scrub.cpp seating.cpp
  shape_commands.cpp)
target_link_libraries(nmraid_jobs PUBLIC nmraid_array)
