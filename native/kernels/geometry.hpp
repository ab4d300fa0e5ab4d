// Vectors and matrices of three-dimensional space.
#pragma once

#include "simd.hpp"

namespace sparsehess {

struct Vector {
    double x[3];

    double operator[](int i) const { return x[i]; }
    SPARSEHESS_INLINE Vector operator+(Vector b) const { return {x[0] + b[0], x[1] + b[1], x[2] + b[2]}; }
    SPARSEHESS_INLINE Vector operator-(Vector b) const { return {x[0] - b[0], x[1] - b[1], x[2] - b[2]}; }
    SPARSEHESS_INLINE Vector operator*(double c) const { return {x[0] * c, x[1] * c, x[2] * c}; }
    double dot(Vector b) const { return x[0] * b[0] + x[1] * b[1] + x[2] * b[2]; }
};

struct Matrix {
    Vector rows[3];

    const Vector& operator[](int i) const { return rows[i]; }
    SPARSEHESS_INLINE Matrix operator+(const Matrix& b) const {
        return {rows[0] + b[0], rows[1] + b[1], rows[2] + b[2]};
    }
    SPARSEHESS_INLINE Matrix operator-(const Matrix& b) const {
        return {rows[0] - b[0], rows[1] - b[1], rows[2] - b[2]};
    }
    SPARSEHESS_INLINE Matrix operator*(double c) const { return {rows[0] * c, rows[1] * c, rows[2] * c}; }
};

constexpr Matrix identity{{{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}};

SPARSEHESS_INLINE Matrix outer(Vector a, Vector b) { return {b * a[0], b * a[1], b * a[2]}; }
SPARSEHESS_INLINE Matrix symmetric_outer(Vector a, Vector b) { return outer(a, b) + outer(b, a); }

// ∇²f(|v|) from f' and f'', for v = u / inverse_length.
SPARSEHESS_INLINE Matrix radial_curvature(double slope, double curvature, Vector u, double inverse_length) {
    return outer(u, u) * (curvature - slope * inverse_length) + identity * (slope * inverse_length);
}

// r²·∇²p(v/r) for a homogeneous polynomial p of the given degree, from p, ∇p and ∇²p at u = v/r.
SPARSEHESS_INLINE Matrix angular_curvature(int degree, double p, Vector gradient, const Matrix& hessian, Vector u) {
    return hessian - (symmetric_outer(gradient, u) + identity * p - outer(u, u) * ((degree + 2) * p)) * degree;
}

}  // namespace sparsehess
