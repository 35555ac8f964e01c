add_library(nmraid_format STATIC commit.cpp geometry.cpp label.cpp manifest.cpp map_page.cpp
            page.cpp stripe_layout.cpp table.cpp)
target_link_libraries(nmraid_format PUBLIC nmraid_base nmraid_code)
