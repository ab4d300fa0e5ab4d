// Functions of a distance with two derivatives; the twin of layerwise/radial.py.
#pragma once

#include <cmath>
#include <utility>
#include <vector>

#include "derivatives.hpp"

namespace sparsehess {

struct Envelope {
    enum Kind { cosine, polynomial } kind = cosine;
    double upper = 1, lower = 0;

    Jet<double> at(double r) const {
        Jet<double> x{r / upper, 1 / upper, 0};
        if (lower > 0) {
            x = {2 * (r - lower) / (upper - lower) - 1, 2 / (upper - lower), 0};
            if (x.v < 0) x = x * -1.0;
        }
        if (x.v >= 1) return {0, 0, 0};
        if (kind == cosine) {
            const double c = std::cos(M_PI * x.v), s = std::sin(M_PI * x.v);
            return Jet<double>{(c + 1) / 2, -M_PI * s / 2, -M_PI * M_PI * c / 2}.after(x);
        }
        const double t = x.v, u = 1 - t;
        return Jet<double>{u * u * u * (1 + t * (3 + 6 * t)), -30 * t * t * u * u, -60 * t * u * (u - t)}.after(x);
    }
};

// exp(-width·(x - center)²) as a function of x. Far tails are zero, which keeps subnormal numbers away.
template <class T> SPARSEHESS_INLINE Jet<Vec<T>> bell(Vec<T> width, Vec<T> center, T x) {
    const Vec<T> offset = x - center, exponent = width * offset * offset, rate = -2 * width * offset;
    const Vec<T> value = exponent < T(60) ? exponential<T>(-exponent) : Vec<T>{};
    return {value, value * rate, value * (rate * rate - 2 * width)};
}

template <class T> struct RadialBasis {
    enum Kind { gaussian, expnorm, bessel } kind = gaussian;
    int size = 0;
    double upper = 1, lower = 0;
    Buffer<T> centers, widths;  // padded
    std::vector<int> orders;

    // Writes `n_orders` rows, `stride` apart, of the basis times `factor`.
    void at(double r, Jet<double> factor, int n_orders, T* out, int stride) const {
        if (kind == bessel) {
            for (int order = 0; order < n_orders; ++order) std::fill_n(out + order * stride, padded(size), T(0));
            for (int k = 0; k < size; ++k) {
                const Jet<double> f = spherical_bessel(orders[k], widths.get()[k], r) * factor;
                for (int order = 0; order < n_orders; ++order) out[order * stride + k] = f[order];
            }
            return;
        }
        Jet<double> x{r, 1, 0};
        if (kind == expnorm) {
            const double rate = 5 / (upper - lower), decay = std::exp(rate * (lower - r));
            x = {decay, -rate * decay, rate * rate * decay};
            factor = factor * Envelope{Envelope::cosine, upper}.at(r);
        }
        for (int k = 0; k < padded(size); k += lanes<T>) {
            const auto f =
                bell<T>(load(widths.get() + k), load(centers.get() + k), x.v).after(x.as<T>()) * factor.as<T>();
            for (int order = 0; order < n_orders; ++order) store(out + order * stride + k, f[order]);
        }
    }

  private:
    // The derivatives follow from the recurrence and from Bessel's equation.
    static Jet<double> spherical_bessel(int order, double scale, double r) {
        const double x = scale * r;
        double before = std::cos(x) / x, j = std::sin(x) / x;
        for (int l = 1; l <= order; ++l) before = std::exchange(j, (2 * l - 1) / x * j - before);
        const double slope = before - (order + 1) / x * j;
        return {j, scale * slope, scale * scale * (-2 / x * slope - (1 - order * (order + 1) / (x * x)) * j)};
    }
};

struct Repulsion {
    Envelope envelope;
    int n_species = 0;  // zero where the model has no repulsion
    std::vector<double> strength, screening, coefficients, exponents;

    Jet<double> at(double r, std::pair<Index, Index> species) const {
        Jet<double> sum{0, 0, 0};
        if (!n_species || r == 0 || r >= envelope.upper) return sum;
        const Index pair = species.first * n_species + species.second;
        for (std::size_t k = 0; k < coefficients.size(); ++k) {
            const double rate = screening[pair] * exponents[k];
            sum = sum + Jet<double>{1, -rate, rate * rate} * (coefficients[k] * std::exp(-rate * r));
        }
        return sum * Jet<double>{1, -1 / r, 2 / (r * r)} * envelope.at(r) * (strength[pair] / r);
    }
};

}  // namespace sparsehess
