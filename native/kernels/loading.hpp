// Models from the dictionaries that layerwise/programs.py packs. Arrays arrive padded, in the right precision.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/stl.h>

#include <string>

#include "ani.hpp"
#include "tensornet.hpp"

namespace sparsehess {

namespace py = pybind11;

template <class T> using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;

template <class T> Buffer<T> to_buffer(py::handle source) {
    const auto array = source.cast<Array<T>>();
    Buffer<T> buffer;
    buffer.assign(array.data(), array.size());
    return buffer;
}

// (weight (count, in, out), bias (count, out) or None)
template <class T> Linear<T> to_linear(py::handle source) {
    const auto [weight, bias] = source.cast<std::pair<Array<T>, std::optional<Array<T>>>>();
    return Linear<T>(weight.shape(0), weight.shape(1), weight.shape(2), weight.data(), bias ? bias->data() : nullptr);
}

template <class T> std::vector<Linear<T>> to_layers(py::handle source) {
    std::vector<Linear<T>> layers;
    for (py::handle layer : source) layers.push_back(to_linear<T>(layer));
    return layers;
}

inline Activation to_activation(py::handle source) {
    const auto [kind, parameter] = source.cast<std::pair<int, double>>();
    return {Activation::Kind(kind), parameter};
}

inline Envelope to_envelope(py::handle source) {
    const auto [kind, upper, lower] = source.cast<std::tuple<int, double, double>>();
    return {Envelope::Kind(kind), upper, lower};
}

inline std::vector<double> to_numbers(py::handle source) { return source.cast<std::vector<double>>(); }

template <class T> std::unique_ptr<Step<T>> to_step(const std::string& kind, py::handle argument) {
    if (kind == "linear") return std::make_unique<LinearStep<T>>(to_linear<T>(argument));
    if (kind == "activation") return std::make_unique<ActivationStep<T>>(to_activation(argument));
    if (kind == "standardize") {
        const auto [mask, eps] = argument.cast<std::pair<Array<T>, double>>();
        return std::make_unique<StandardizeStep<T>>(mask.data(), mask.size(), eps);
    }
    auto channel = [&](auto op) { return std::make_unique<ChannelStep<T, decltype(op)>>(argument.cast<double>()); };
    if (kind == "squared_norm") return channel(SquaredNorm{});
    if (kind == "part_norms") return channel(PartNorms{});
    if (kind == "gate") return channel(Gate{});
    if (kind == "gated_norms") return channel(GatedNorms{});
    if (kind == "normalize") return channel(Normalize{});
    if (kind == "anticommutator") return channel(Product<both>{});
    if (kind == "product") return channel(Product<right>{});
    if (kind == "update") return channel(Update{});
    if (kind == "multiply") return channel(Multiply{});
    throw std::invalid_argument("unknown step " + kind);
}

template <class T> Program<T> to_program(py::handle source) {
    Program<T> program{source["widths"].cast<std::vector<int>>(), source["outputs"].cast<std::vector<int>>()};
    for (py::handle entry : source["steps"]) {
        const auto [kind, a, b, out, argument] = entry.cast<std::tuple<std::string, int, int, int, py::object>>();
        Step<T>& step = *program.steps.emplace_back(to_step<T>(kind, argument));
        step.a = a, step.b = b, step.out = out;
    }
    program.head = source["head"].cast<int>();
    program.tail = source["tail"].cast<int>();
    program.tail_cost = source["tail_cost"].cast<double>();
    program.finish();
    return program;
}

template <class T> void load_model(const py::dict& source, TensorNet<T>& model) {
    model.channels = source["channels"].cast<int>();
    model.n_species = source["n_species"].cast<int>();
    model.self_loops = source["self_loops"].cast<bool>();
    model.envelope = to_envelope(source["envelope"]);
    model.activation = to_activation(source["activation"]);
    const auto orders = source["orders"].cast<std::vector<int>>();
    model.basis = {typename RadialBasis<T>::Kind(source["basis"].cast<int>()),
                   int(orders.size()),
                   model.envelope.upper,
                   model.envelope.lower,
                   to_buffer<T>(source["centers"]),
                   to_buffer<T>(source["widths"]),
                   orders};
    if (const py::object zbl = source["repulsion"]; !zbl.is_none())
        model.repulsion = {to_envelope(zbl["envelope"]),    model.n_species,
                           to_numbers(zbl["strength"]),     to_numbers(zbl["screening"]),
                           to_numbers(zbl["coefficients"]), to_numbers(zbl["exponents"])};
    model.center = to_buffer<T>(source["center"]);
    model.neighbor = to_buffer<T>(source["neighbor"]);
    model.embedding = to_linear<T>(source["embedding"]);
    for (py::handle filter : source["filters"]) model.filters.push_back(to_layers<T>(filter));
    for (py::handle node : source["nodes"]) model.nodes.push_back(to_program<T>(node));
}

template <class T> void load_model(const py::dict& source, Ani<T>& model) {
    model.n_radial = source["n_radial"].cast<int>();
    model.n_shifts = source["n_shifts"].cast<int>();
    model.radial_envelope = to_envelope(source["radial_envelope"]);
    model.angular_envelope = to_envelope(source["angular_envelope"]);
    model.radial_eta = to_buffer<T>(source["radial_eta"]);
    model.radial_shifts = to_buffer<T>(source["radial_shifts"]);
    model.angular_eta = to_buffer<T>(source["angular_eta"]);
    model.angular_shifts = to_buffer<T>(source["angular_shifts"]);
    model.zeta = source["zeta"].cast<double>();
    for (double angle : to_numbers(source["sections"]))
        model.section_cos.push_back(std::cos(angle)), model.section_sin.push_back(std::sin(angle));
    model.activation = to_activation(source["activation"]);
    for (py::handle network : source["networks"]) model.networks.push_back({to_layers<T>(network)});
    model.n_species = model.networks.size();
    model.members = model.networks[0].layers[0].count;
    model.finish();
}

}  // namespace sparsehess
