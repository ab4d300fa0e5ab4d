// Number types that carry derivatives. N is a scalar or a vector.
#pragma once

#include "simd.hpp"

namespace sparsehess {

// A value and its derivative along one direction. Mixed with a plain number, that number is a constant.
template <class N> struct Dual {
    N v, d;
};

#define SPARSEHESS_DUAL template <class N> SPARSEHESS_INLINE Dual<N>
#define SPARSEHESS_MIXED template <class N, class C> SPARSEHESS_INLINE Dual<N>
SPARSEHESS_DUAL operator+(Dual<N> a, Dual<N> b) { return {a.v + b.v, a.d + b.d}; }
SPARSEHESS_DUAL operator-(Dual<N> a, Dual<N> b) { return {a.v - b.v, a.d - b.d}; }
SPARSEHESS_DUAL operator*(Dual<N> a, Dual<N> b) { return {a.v * b.v, a.d * b.v + a.v * b.d}; }
SPARSEHESS_MIXED operator+(Dual<N> a, C c) { return {a.v + c, a.d}; }
SPARSEHESS_MIXED operator*(Dual<N> a, C c) { return {a.v * c, a.d * c}; }
SPARSEHESS_MIXED operator*(C c, Dual<N> a) { return a * c; }
#undef SPARSEHESS_DUAL
#undef SPARSEHESS_MIXED

template <class N> SPARSEHESS_INLINE N reciprocal(N x) { return 1 / x; }
template <class N> SPARSEHESS_INLINE Dual<N> reciprocal(Dual<N> x) {
    const N r = 1 / x.v;
    return {r, -(r * r) * x.d};
}

// A function of one variable at a point: its value, slope and curvature.
template <class N> struct Jet {
    N v, d1, d2;

    const N& operator[](int order) const { return order == 0 ? v : order == 1 ? d1 : d2; }
    // This function after `inner`, where *this was evaluated at inner.v.
    template <class M> Jet after(Jet<M> inner) const {
        return {v, d1 * inner.d1, d2 * inner.d1 * inner.d1 + d1 * inner.d2};
    }
    template <class M> Jet operator*(Jet<M> b) const {
        return {v * b.v, d1 * b.v + v * b.d1, d2 * b.v + 2 * d1 * b.d1 + v * b.d2};
    }
    Jet operator*(N c) const { return {v * c, d1 * c, d2 * c}; }
    Jet operator+(Jet b) const { return {v + b.v, d1 + b.d1, d2 + b.d2}; }
    template <class M> Jet<M> as() const { return {M(v), M(d1), M(d2)}; }
};

}  // namespace sparsehess
