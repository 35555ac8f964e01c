nmraid_sources(sources)
nmraid_unit_test(backup_test SOURCES ${sources} LIBRARIES nmraid_backup)
