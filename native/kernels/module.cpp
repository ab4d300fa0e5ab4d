// The Python module of the CPU kernels. It is built once for each instruction set, named MODULE_NAME.
#include "ani_hessian.hpp"
#include "loading.hpp"
#include "tensornet_hessian.hpp"

namespace sparsehess {
namespace {

// The arrays of one structure, checked so that no index can leave its array.
struct Structure {
    Array<Index> species, first, second;
    Array<double> vectors;

    template <class Model> Graph graph(const Model& model) const {
        if (second.size() != first.size() || vectors.size() != 3 * first.size())
            throw std::invalid_argument("the arrays of pairs differ in length");
        require_below(species, model.n_species), require_below(first, species.size()),
            require_below(second, species.size());
        return Graph(species.size(), species.data(), first.size(), first.data(), second.data(), vectors.data(),
                     model.self_loops);
    }
    static void require_below(const Array<Index>& indices, Index end) {
        if (!std::all_of(indices.data(), indices.data() + indices.size(), [&](Index i) { return 0 <= i && i < end; }))
            throw std::out_of_range("an index of an atom or a species is out of range");
    }
};

Team make_team(int n_threads, py::handle progress) {
    return {std::max(n_threads, 1), [progress](double share) {
                py::gil_scoped_acquire acquire;
                if (PyErr_CheckSignals()) throw py::error_already_set();
                if (progress && share > 0) progress(share);
            }};
}

template <class Model> py::tuple compute_gradient(const Model& model, const Structure& structure, int n_threads) {
    const Graph graph = structure.graph(model);
    py::array_t<double> result({graph.n_atoms, 3});
    double energy, *out = result.mutable_data();
    {
        py::gil_scoped_release release;
        energy = gradient(model, graph, make_team(n_threads, {}), out);
    }
    return py::make_tuple(energy, result);
}

template <class Model>
py::tuple compute_hessian(const Model& model, const Structure& structure, const Array<Index>& moving, int n_threads,
                          const py::function& progress) {
    const Graph graph = structure.graph(model);
    Structure::require_below(moving, graph.n_atoms);
    const Selection selection(graph.n_atoms, moving.data(), moving.size());
    py::array_t<double> result({graph.n_atoms, 3});
    double energy, *out = result.mutable_data();
    std::unique_ptr<SparseHessian> owned;
    {
        py::gil_scoped_release release;
        const Team team = make_team(n_threads, progress);
        owned = std::make_unique<SparseHessian>(graph, selection, model.hops(), team);
        energy = hessian(model, graph, selection, team, out, *owned);
        owned->mirror_lower_triangle();
    }
    const SparseHessian& matrix = *owned;
    const py::capsule owner(owned.release(), [](void* p) { delete static_cast<SparseHessian*>(p); });
    const py::ssize_t n_blocks = matrix.columns.size(), three = 3;
    return py::make_tuple(energy, result, py::array_t<double>({n_blocks, three, three}, matrix.values.get(), owner),
                          py::array_t<int>(n_blocks, matrix.columns.data(), owner),
                          py::array_t<Index>(matrix.starts.size(), matrix.starts.data(), owner));
}

template <class Model> void bind_model(py::module_& module, const char* name) {
    py::class_<Model>(module, name, py::module_local())
        .def(py::init([](const py::dict& source) {
            Model model;
            load_model(source, model);
            return model;
        }))
        .def("gradient", &compute_gradient<Model>)
        .def("hessian", &compute_hessian<Model>);
}

template <class T> void find_gemm(const char* name) {
    const py::capsule capsule = py::module_::import("scipy.linalg.cython_blas").attr("__pyx_capi__")[name];
    if (std::string(capsule.name()).find("char *, char *, int *, int *, int *") == std::string::npos)
        throw std::runtime_error("the kernels need a SciPy whose BLAS takes 32-bit integers");
    fortran_gemm<T> = reinterpret_cast<FortranGemm<T>>(capsule.get_pointer());
}

// The builds of this module that the processor can run, best first.
std::vector<std::string> instruction_sets() {
    std::vector<std::string> names;
#ifdef __x86_64__
    const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl"))
        names.push_back("avx512");
    if (avx2) names.push_back("avx2");
#endif
    names.push_back("baseline");
    return names;
}

}  // namespace
}  // namespace sparsehess

PYBIND11_MODULE(MODULE_NAME, module) {
    using namespace sparsehess;
    find_gemm<float>("sgemm");
    find_gemm<double>("dgemm");
    module.def("instruction_sets", &instruction_sets);
    py::class_<Structure>(module, "Structure", py::module_local())
        .def(py::init<Array<Index>, Array<Index>, Array<Index>, Array<double>>());
    bind_model<TensorNet<float>>(module, "TensorNet32");
    bind_model<TensorNet<double>>(module, "TensorNet64");
    bind_model<Ani<float>>(module, "Ani32");
    bind_model<Ani<double>>(module, "Ani64");
}
