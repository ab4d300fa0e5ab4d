// Star and acyclic colouring by ColPack. ColPack is LGPL, so it has a module of its own, linked dynamically.
#include <ColPack/ColPackHeaders.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <algorithm>
#include <cstdint>
#include <stdexcept>
#include <string>
#include <vector>

namespace py = pybind11;

namespace {

using Indices = py::array_t<std::int32_t, py::array::c_style | py::array::forcecast>;

// ColPack answers an unknown name with a printed line and an uncoloured graph.
void require_one_of(const std::string& name, const std::vector<std::string>& known) {
    if (std::find(known.begin(), known.end(), name) == known.end())
        throw std::invalid_argument("ColPack has no ordering or method called " + name);
}

// ADOL-C's row format: the length of each row, then its columns.
std::vector<std::vector<unsigned>> compressed_rows(const Indices& indptr, const Indices& indices) {
    const auto start = indptr.unchecked<1>();
    const auto column = indices.unchecked<1>();
    const py::ssize_t n = indptr.size() - 1;
    std::vector<std::vector<unsigned>> rows(std::max<py::ssize_t>(n, 0));
    for (py::ssize_t i = 0; i < n; ++i) {
        if (start(i) < 0 || start(i) > start(i + 1) || start(i + 1) > indices.size())
            throw std::invalid_argument("indptr does not describe the indices");
        rows[i].push_back(start(i + 1) - start(i));
        for (auto k = start(i); k < start(i + 1); ++k) {
            if (column(k) < 0 || column(k) >= n) throw std::invalid_argument("a column is out of range");
            rows[i].push_back(column(k));
        }
    }
    return rows;
}

Indices color(const Indices& indptr, const Indices& indices, const std::string& method,
              const std::string& ordering) {
    require_one_of(method, {"STAR", "ACYCLIC_FOR_INDIRECT_RECOVERY"});
    require_one_of(ordering, {"NATURAL", "LARGEST_FIRST", "DYNAMIC_LARGEST_FIRST", "SMALLEST_LAST",
                              "INCIDENCE_DEGREE"});
    auto rows = compressed_rows(indptr, indices);
    std::vector<int> colors;
    if (!rows.empty()) {
        py::gil_scoped_release unlocked;
        std::vector<unsigned*> pointers;
        for (auto& row : rows) pointers.push_back(row.data());
        ColPack::GraphColoringInterface graph(SRC_MEM_ADOLC, pointers.data(), static_cast<int>(rows.size()));
        graph.Coloring(ordering, method);
        graph.GetVertexColors(colors);
    }
    return Indices(colors.size(), colors.data());
}

}  // namespace

PYBIND11_MODULE(_colpack, module) {
    module.def("color", &color, py::arg("indptr"), py::arg("indices"), py::arg("method"), py::arg("ordering"),
               "The colour of each vertex of a symmetric graph in CSR form.");
}
