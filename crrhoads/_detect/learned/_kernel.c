/*
 * One round of the pixel network, a few sites at a time so that its work stays in the cache.
 *
 * This is an optional, quicker copy of `run_round` in step.py, which is the one to read first.
 * compiled.py prepares the arguments. It holds no state, and releases the GIL while it works.
 */
#define Py_LIMITED_API 0x030b0000
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
/* The sites that are worked on together. A `Row` holds one number for each of them. */
#define SITES 32
#define EACH_SITE for (int s = 0; s < SITES; s++)
typedef float Row[SITES];
/* The weights of a layer are stored in groups of this many outputs. */
#define GROUP 8
/* The symmetries of a square. */
#define TURNS 8

/* The fields of `SiteNumbers` in features.py, the last of which has several rows. */
enum { FLOOR, UNIT, LIGHT, SCALED_LIGHT, NEAR_UNIT, HEIGHT, SCALED_NOISE, FIRST_SCALAR };

/* compiled.py gives the fields of these two structures in the same order. Raise this number in
 * both files with any change, so that a build that is out of date is not used. */
#define LAYOUT 1

typedef struct {
    int64_t count, patch, inner, near, with_axes, taps, scalars, recalled;
    int64_t filters, message, carried, width, depth, heads;
} Sizes;

typedef struct {
    const Sizes *sizes;
    const float *weights, *context, *image, *numbers;
    const int64_t *index, *turn, *offsets;
    float *heads, *state;
    /* The first round has none of these. */
    const float *mended, *chances, *messages, *last_state;
    const uint8_t *close;
    const int32_t *site_of_pixel;
    const int64_t *last_rows;
} Arguments;

INLINE float clip(float value, float size) {
    return value < -size ? -size : value > size ? size : value;
}

/* sign(x) log(1 + |x|), to float precision, in a form that the compiler can vectorise. */
INLINE float compress(float value) {
    const int32_t root_half = 0x3f3504f3;
    float mantissa = 1 + fabsf(value);
    int32_t bits;
    memcpy(&bits, &mantissa, sizeof bits);
    int32_t exponent = (bits - root_half) >> 23;
    bits -= exponent << 23;
    memcpy(&mantissa, &bits, sizeof bits);
    /* log(m) = 2 atanh(z), and with m between root 1/2 and root 2, |z| is under 0.18. */
    float z = (mantissa - 1) / (mantissa + 1), q = z * z;
    float series = 2 + q * (2.f / 3 + q * (2.f / 5 + q * (2.f / 7 + q * (2.f / 9))));
    return copysignf(exponent * 0.693147181f + z * series, value);
}

/* Apply a layer to some rows, and return the weights of the next. */
typedef const float *Layer(const float *weights, const Row *in, int inputs, Row *out, int outputs);

/*
 * Define a `Layer` for a processor whose vectors hold `lanes` numbers, and whose registers hold two
 * vectors for each of `outs` sums. Neither changes the order within a sum.
 */
#define DEFINE_LAYER(name, lanes, outs)                                                          \
    const float *name(const float *weights, const Row *in, int inputs, Row *out, int outputs) {  \
        typedef float Vector __attribute__((vector_size(lanes * sizeof(float)), may_alias));     \
        for (int group = 0; group < outputs; group += GROUP, weights += (1 + inputs) * GROUP)    \
            for (int first = 0; first < GROUP; first += outs)                                    \
                for (int s = 0; s < SITES; s += 2 * lanes) {                                     \
                    const float *weight = weights + first;                                       \
                    Vector left[outs], right[outs], zero = {0};                                  \
                    for (int o = 0; o < outs; o++) left[o] = right[o] = zero + weight[o];        \
                    for (int i = 0; i < inputs; i++) {                                           \
                        const Vector *values = (const Vector *)(in[i] + s);                      \
                        weight += GROUP;                                                         \
                        for (int o = 0; o < outs; o++) {                                         \
                            left[o] += weight[o] * values[0];                                    \
                            right[o] += weight[o] * values[1];                                   \
                        }                                                                        \
                    }                                                                            \
                    for (int o = 0; o < outs; o++) {                                             \
                        Vector *sums = (Vector *)(out[group + first + o] + s);                   \
                        sums[0] = left[o];                                                       \
                        sums[1] = right[o];                                                      \
                    }                                                                            \
                }                                                                                \
        return weights;                                                                          \
    }

/* Where each kind of input lies among the rows of scratch space. */
typedef struct {
    Row *shape, *near, *inner, *marks, *scalars, *as_read, *recalled, *filtered, *carried, *heard;
    Row *end;
} Inputs;

static Inputs lay_out(const Sizes *n, Row *rows) {
    int later = n->carried > 0;
    Inputs in = {rows};
    in.near = in.shape + n->patch;
    in.inner = in.near + n->near;
    in.marks = in.inner + n->inner;
    in.scalars = in.marks + n->with_axes;
    in.as_read = in.scalars + n->scalars;
    in.recalled = in.as_read + later * n->near;
    in.filtered = in.recalled + n->recalled;
    in.carried = in.filtered + n->filters;
    in.heard = in.carried + n->carried;
    in.end = in.heard + later * (n->inner - 1) * n->message;
    return in;
}

/* Copy one site's pixels, and what the last round left for it, into column `s` of the inputs. */
INLINE void gather(const Arguments *a, Sizes n, Inputs in, int64_t site, int s) {
    const int64_t centre = a->index[site], *offsets = a->offsets + a->turn[site];
    if (!n.carried) {
        for (int p = 0; p < n.patch; p++) in.shape[p][s] = a->image[centre + offsets[p * TURNS]];
        return;
    }
    for (int p = 0; p < n.patch; p++)
        in.shape[p][s] = (a->close[p] ? a->mended : a->image)[centre + offsets[p * TURNS]];
    for (int p = 0; p < n.near; p++) {
        int64_t pixel = centre + offsets[p * TURNS], other = a->site_of_pixel[pixel];
        in.as_read[p][s] = a->image[pixel];
        in.marks[p][s] = a->chances[other];
        for (int m = 0; p > 0 && p < n.inner && m < n.message; m++)
            in.heard[(p - 1) * n.message + m][s] = a->messages[other * n.message + m];
    }
    const float *state = a->last_state + a->last_rows[site] * n.carried;
    for (int i = 0; i < n.carried; i++) in.carried[i][s] = state[i];
}

/* Turn the gathered pixels into inputs, as `describe` in features.py does. */
INLINE void describe(Sizes n, Inputs in, const Row *restrict own) {
    Row per_unit, per_near_unit, per_height;
    EACH_SITE {
        per_unit[s] = 1 / own[UNIT][s];
        per_near_unit[s] = 1 / own[NEAR_UNIT][s];
        per_height[s] = 1 / own[HEIGHT][s];
    }
    for (int p = 0; p < n.patch; p++) {
        Row pixel;
        if (p < n.with_axes) EACH_SITE in.marks[p][s] = isnan(in.shape[p][s]) ? -1 : in.marks[p][s];
        EACH_SITE pixel[s] = isnan(in.shape[p][s]) ? own[LIGHT][s] : in.shape[p][s];
        EACH_SITE in.shape[p][s] =
            compress((pixel[s] - own[FLOOR][s]) * per_unit[s]) - own[SCALED_LIGHT][s];
        if (p < n.near)
            EACH_SITE in.near[p][s] = compress((pixel[s] - own[LIGHT][s]) * per_near_unit[s]);
        if (p < n.inner)
            EACH_SITE in.inner[p][s] = clip((pixel[s] - own[FLOOR][s]) * per_height[s], 3);
    }
    for (Row *row = in.as_read; row < in.recalled; row++) EACH_SITE {
        float scaled = compress(((*row)[s] - own[FLOOR][s]) * per_unit[s]) - own[SCALED_LIGHT][s];
        (*row)[s] = isnan((*row)[s]) ? 0 : scaled;
    }
    memcpy(in.scalars, own + FIRST_SCALAR, n.scalars * sizeof(Row));
    memcpy(in.recalled, own + FIRST_SCALAR + n.scalars, n.recalled * sizeof(Row));
}

/* The rows that the numbers of the sites, the taps, the state and a layer's outputs may need. */
static int64_t block_of_rows(const Sizes *n) { return n->width + n->heads + n->taps + GROUP; }

/* Run the round on all the sites, as `Network.answer` in network.py does. */
INLINE void run(const Arguments *a, Row *scratch, Layer *layer) {
    const Sizes n = *a->sizes;
    const int64_t block = block_of_rows(&n);
    Row *own = scratch, *taps = own + block, *state = taps + block, *out = state + block;
    const Inputs in = lay_out(&n, out + block);
    for (int64_t start = 0; start < n.count; start += SITES) {
        /* In the last block, spare columns keep what they held, and are not returned. */
        const int used = n.count - start < SITES ? n.count - start : SITES;
        for (int i = 0; i < FIRST_SCALAR + n.scalars + n.recalled; i++)
            memcpy(own[i], a->numbers + i * n.count + start, used * sizeof(float));
        memset(in.marks, 0, n.with_axes * sizeof(Row));
        for (int s = 0; s < used; s++) gather(a, n, in, start + s, s);
        describe(n, in, own);
        /* The last tap is the sky, which is the last of the scalars. */
        memcpy(taps, in.shape, n.taps * sizeof(Row));
        memcpy(taps + n.taps, in.scalars + n.scalars - 1, sizeof(Row));

        const float *weights = layer(a->weights, taps, n.taps + 1, out, n.filters);
        for (int f = 0; f < n.filters; f++)
            EACH_SITE in.filtered[f][s] = compress(out[f][s] / own[SCALED_NOISE][s] / 2);
        weights = layer(weights, in.shape, in.end - in.shape, out, n.width);
        for (int i = 0; i < n.width; i++) {
            const float gain = 1 + a->context[i], offset = a->context[n.width + i];
            EACH_SITE state[i][s] = out[i][s] * gain + offset > 0 ? out[i][s] * gain + offset : 0;
        }
        for (int depth = 0; depth < n.depth; depth++) {
            weights = layer(weights, state, n.width, out, n.width);
            for (int i = 0; i < n.width; i++) EACH_SITE state[i][s] += out[i][s] > 0 ? out[i][s] : 0;
        }
        layer(weights, state, n.width, out, n.heads + n.taps + 1);

        /* The weighted sum of the taps is returned as one more row after the heads. */
        Row sum = {0};
        for (int t = 0; t <= n.taps; t++) EACH_SITE sum[s] += out[n.heads + t][s] * clip(taps[t][s], 2);
        memcpy(out + n.heads, sum, sizeof sum);
        for (int i = 0; i <= n.heads; i++)
            memcpy(a->heads + i * n.count + start, out[i], used * sizeof(float));
        for (int s = 0; s < used; s++)
            for (int i = 0; i < n.width; i++) a->state[(start + s) * n.width + i] = state[i][s];
    }
}

/* The round is compiled twice, and the processor that runs it chooses. */
#ifdef __x86_64__
#define WIDE __attribute__((target("avx512f,fma"))) static
#define NARROW __attribute__((target("avx2,fma"))) static
#define HAS_WIDE __builtin_cpu_supports("avx512f")
#define HAS_NARROW (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#define NARROW_LANES 8
#else
#define WIDE static
#define NARROW static
#define HAS_WIDE 0
#define HAS_NARROW 1
#define NARROW_LANES 4
#endif
WIDE DEFINE_LAYER(wide_layer, 16, 8)
NARROW DEFINE_LAYER(narrow_layer, NARROW_LANES, 4)
WIDE void run_wide(const Arguments *a, Row *scratch) { run(a, scratch, wide_layer); }
NARROW void run_narrow(const Arguments *a, Row *scratch) { run(a, scratch, narrow_layer); }

#define FIELDS ((Py_ssize_t)(sizeof(Arguments) / sizeof(void *)))

/* run_round(arrays, wide): the arrays are contiguous, and are the fields of `Arguments`. */
static PyObject *run_round(PyObject *module, PyObject *args) {
    PyObject *arrays;
    int wide, taken = 0;
    Py_buffer views[FIELDS];
    void *pointers[FIELDS] = {NULL};
    if (!PyArg_ParseTuple(args, "O!p", &PyTuple_Type, &arrays, &wide)) return NULL;
    for (; taken < PyTuple_Size(arrays) && taken < FIELDS; taken++) {
        PyObject *array = PyTuple_GetItem(arrays, taken);
        if (PyObject_GetBuffer(array, &views[taken], PyBUF_C_CONTIGUOUS)) break;
        pointers[taken] = views[taken].buf;
    }
    if (!PyErr_Occurred()) {
        Arguments a;
        memcpy(&a, pointers, sizeof a);
        const Sizes *n = a.sizes;
        /* None of the ten kinds of input has more rows than the patch and the state together. */
        int64_t rows = 4 * block_of_rows(n) + 10 * (n->patch + n->width);
        char *memory = PyMem_Calloc(rows + 1, sizeof(Row));
        if (memory) {
            Row *aligned = (Row *)(memory + -(uintptr_t)memory % sizeof(Row));
            Py_BEGIN_ALLOW_THREADS
            (wide && HAS_WIDE ? run_wide : run_narrow)(&a, aligned);
            Py_END_ALLOW_THREADS
            PyMem_Free(memory);
        } else
            PyErr_NoMemory();
    }
    while (taken) PyBuffer_Release(&views[--taken]);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyMethodDef methods[] = {{"run_round", run_round, METH_VARARGS, NULL}, {NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernel", NULL, 0, methods};

PyMODINIT_FUNC PyInit__kernel(void) {
    if (!HAS_NARROW) return PyErr_Format(PyExc_ImportError, "with no AVX2, numpy is the quicker");
    PyObject *module = PyModule_Create(&definition);
    if (module && PyModule_AddIntMacro(module, LAYOUT)) Py_CLEAR(module);
    return module;
}
