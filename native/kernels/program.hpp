// A node function as a list of steps, and the memory to run it in. layerwise/programs.py writes the list.
#pragma once

#include <vector>

#include "steps.hpp"

namespace sparsehess {

template <class T> struct Program {
    std::vector<int> widths;   // of the registers; the inputs come first: m, then s and y if there is a state
    std::vector<int> outputs;  // s and y, or the energy in the first lane of one register
    std::vector<std::unique_ptr<Step<T>>> steps;

    // Decides which steps start an adjoint and which add to one.
    void finish() {
        std::vector<char> written(widths.size());
        for (int output : outputs) written[output] = true;
        for (auto step = steps.rbegin(); step != steps.rend(); ++step) {
            (*step)->add_a = std::exchange(written[(*step)->a], true);
            if ((*step)->b >= 0) (*step)->add_b = std::exchange(written[(*step)->b], true);
        }
    }
};

template <class T> class Machine {
  public:
    Machine(const Program<T>& program, int max_atoms, int max_directions) : program_(program) {
        Index row = 0;
        for (int width : program.widths) row += width;
        T* next = memory_.reserve(2 * row * (max_atoms + max_directions));
        auto take = [&](int n) { return std::exchange(next, next + n); };
        for (int w : program.widths)
            registers_.push_back(
                {w, take(w * max_atoms), take(w * max_atoms), take(w * max_directions), take(w * max_directions)});
    }

    // The caller fills the inputs' values and the outputs' adjoints, and may point tangents at its own arrays.
    Register<T>& input(int i) { return registers_[i]; }
    Register<T>& output(int i) { return registers_[program_.outputs[i]]; }

    void values(int n_atoms) const {
        for (const auto& step : program_.steps) step->values(registers_.data(), n_atoms);
    }
    void adjoints(int n_atoms) const {
        for (auto step = program_.steps.rbegin(); step != program_.steps.rend(); ++step)
            (*step)->adjoints(registers_.data(), n_atoms);
    }
    // Output tangents ∂N·d, and input cotangents ∇²(λ·N)·d, for the input tangents d.
    void push(int atom, int n_directions) {
        for (const auto& step : program_.steps) step->tangents(registers_.data(), atom, n_directions);
        // λ is a constant. And y is linear in s, so the step that makes it has no curvature to pass back.
        std::fill_n(output(0).cotangent, n_directions * output(0).width, T(0));
        for (auto step = program_.steps.rbegin() + (program_.outputs.size() - 1); step != program_.steps.rend(); ++step)
            (*step)->cotangents(registers_.data(), atom, n_directions);
    }

  private:
    const Program<T>& program_;
    Buffer<T> memory_;
    std::vector<Register<T>> registers_;
};

}  // namespace sparsehess
