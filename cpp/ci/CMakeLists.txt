# Operators on CI vectors. Add this folder after cpp/, whose library it links against.
add_library(rdmcore_ci STATIC density.cpp loops.cpp recurrence.cpp string_operator.cpp
                              string_table.cpp subspace.cpp)
target_link_libraries(rdmcore_ci PUBLIC rdmcore_core)
add_instances(rdmcore_ci loops)
