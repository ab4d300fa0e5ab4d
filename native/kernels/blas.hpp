// Row-major matrix products through the BLAS that SciPy ships.
#pragma once

#include "simd.hpp"

namespace sparsehess {

template <class T>
using FortranGemm = void (*)(const char*, const char*, const int*, const int*, const int*, const T*, const T*,
                             const int*, const T*, const int*, const T*, T*, const int*);

template <class T> inline FortranGemm<T> fortran_gemm = nullptr;  // set when the module loads

// c (m × n) = or += a (m × k) · b (k × n)
template <class T> void gemm(int m, int n, int k, const T* a, int lda, const T* b, int ldb, T* c, int ldc, bool add) {
    const T one = 1, beta = add;
    if (m && n) fortran_gemm<T>("N", "N", &n, &m, &k, &one, b, &ldb, a, &lda, &beta, c, &ldc);
}

// c (m × n) = or += a (m × k) · bᵀ, where b is n × k
template <class T>
void gemm_nt(int m, int n, int k, const T* a, int lda, const T* b, int ldb, T* c, int ldc, bool add) {
    const T one = 1, beta = add;
    if (m && n) fortran_gemm<T>("T", "N", &n, &m, &k, &one, b, &ldb, a, &lda, &beta, c, &ldc);
}

// A stack of linear layers y = x·W + b. W and Wᵀ are both kept, since BLAS is fastest without a transpose.
template <class T> struct Linear {
    int count = 0, n_in = 0, n_out = 0;
    Buffer<T> weights, transposed, biases;

    Linear() = default;
    // w: (count, n_in, n_out); b: (count, n_out), or null
    Linear(int count, int n_in, int n_out, const T* w, const T* b) : count(count), n_in(n_in), n_out(n_out) {
        const Index size = Index(n_in) * n_out;
        weights.assign(w, count * size);
        T* t = transposed.reserve(count * size);
        for (int layer = 0; layer < count; ++layer)
            for (int i = 0; i < n_in; ++i)
                for (int o = 0; o < n_out; ++o) t[layer * size + Index(o) * n_in + i] = *w++;
        if (b) biases.assign(b, count * n_out);
    }
    const T* weight(int layer) const { return weights.get() + Index(layer) * n_in * n_out; }

    // Without the bias, as tangents need it.
    void apply(int layer, int rows, const T* x, int ldx, T* y, int ldy) const {
        gemm(rows, n_out, n_in, x, ldx, weight(layer), n_out, y, ldy, false);
    }
    void add_bias(int layer, int rows, T* y, int ldy) const {
        if (!biases.get()) return;
        for (int row = 0; row < rows; ++row)
            for (int o = 0; o < n_out; o += lanes<T>) add_to(y + row * ldy + o, load(biases.get() + layer * n_out + o));
    }
    void pull_back(int layer, int rows, const T* gy, int ldy, T* gx, int ldx, bool add) const {
        gemm(rows, n_in, n_out, gy, ldy, transposed.get() + Index(layer) * n_in * n_out, n_in, gx, ldx, add);
    }
};

}  // namespace sparsehess
