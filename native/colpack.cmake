# The ColPack binding. It is optional: without it the package falls back to a greedy colouring.
# Only the shared library will do: ColPack is LGPL, and its static one is not position-independent.
set(_colpack_hints ${COLPACK_ROOT} $ENV{COLPACK_ROOT} $ENV{CONDA_PREFIX})
find_path(COLPACK_INCLUDE_DIR ColPack/ColPackHeaders.h HINTS ${_colpack_hints} PATH_SUFFIXES include)
find_library(COLPACK_LIBRARY
  NAMES "${CMAKE_SHARED_LIBRARY_PREFIX}ColPack${CMAKE_SHARED_LIBRARY_SUFFIX}"
  HINTS ${_colpack_hints} PATH_SUFFIXES lib lib64)

if(COLPACK_INCLUDE_DIR AND COLPACK_LIBRARY)
  pybind11_add_module(_colpack "${CMAKE_CURRENT_LIST_DIR}/colpack.cpp")
  target_compile_features(_colpack PRIVATE cxx_std_17)
  target_include_directories(_colpack SYSTEM PRIVATE "${COLPACK_INCLUDE_DIR}")
  target_link_libraries(_colpack PRIVATE "${COLPACK_LIBRARY}")
  set_target_properties(_colpack PROPERTIES INSTALL_RPATH_USE_LINK_PATH ON)
  install(TARGETS _colpack LIBRARY DESTINATION openmm_sparsehess)
else()
  message(STATUS "ColPack not found: building without star and acyclic colouring")
endif()
