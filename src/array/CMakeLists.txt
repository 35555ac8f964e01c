add_library(nmraid_array STATIC
  activate.cpp allocator.cpp array_volume_read.cpp array_volume_write.cpp cache_memory.cpp
  capacity.cpp create.cpp drive.cpp election.cpp epoch.cpp examine.cpp io_batch.cpp journal.cpp
  live_store.cpp load.cpp member.cpp range_set.cpp replay.cpp report.cpp roster.cpp space.cpp
  store.cpp stripe_encoder.cpp stripe_fetch.cpp stripe_index.cpp stripe_map.cpp stripe_patch.cpp
  stripe_reader.cpp stripe_recovery.cpp stripe_repair.cpp stripe_writer.cpp supervisor.cpp
  survey.cpp upkeep.cpp write_back.cpp write_cache.cpp)
target_link_libraries(nmraid_array PUBLIC nmraid_format nmraid_async)
