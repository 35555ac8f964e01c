pkg_check_modules(ZSTD REQUIRED IMPORTED_TARGET libzstd)

nmraid_sources(sources stream protocol service)
add_library(nmraid_backup STATIC ${sources})
target_link_libraries(nmraid_backup PUBLIC nmraid_host PRIVATE PkgConfig::ZSTD)
