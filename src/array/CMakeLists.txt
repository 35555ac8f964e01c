# The engine reaches the world only through nmraid_async, so the simulator can run it.
nmraid_sources(sources pool/api pool/members pool/placement pool/intents pool/journal pool/stripes
               pool/jobs pool/assembly pool)
add_library(nmraid_pool STATIC ${sources})
target_link_libraries(nmraid_pool PUBLIC nmraid_format nmraid_async)

nmraid_sources(sources cache index volume engine)
add_library(nmraid_engine STATIC ${sources})
target_link_libraries(nmraid_engine PUBLIC nmraid_pool)
