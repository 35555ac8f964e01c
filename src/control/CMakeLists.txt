nmraid_sources(sources)
add_library(nmraid_control STATIC ${sources})
target_link_libraries(nmraid_control PUBLIC nmraid_backup)
# JSON takes long to optimise. At -O0 the hot paths would link to slow template instances from here.
target_compile_options(nmraid_control PRIVATE -O1)
