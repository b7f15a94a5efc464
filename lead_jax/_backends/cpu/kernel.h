// The fixed part of a CPU kernel. source.py writes the rest, and defines `real`, `word`, TILE,
// TEMPORARIES and `tile`.
//
// A tile is a few blocks of columns of every row, small enough to stay in the cache through all of
// a rule's stages. The arithmetic follows compression/_quantize.py and _utils/hashing.py.

#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <tgmath.h>

#include "xla/ffi/api/c_api.h"

#define BLOCK 512
#define MOST_THREADS 64
#define ELEMENTS_FOR_A_THREAD (1 << 17)
#define EACH(i, n) for (int64_t i = 0; i < (n); i++)

typedef struct {
  XLA_FFI_Buffer **in, **out;
  int64_t rows, held, width, stride, first, last;  // A thread takes the columns first to last.
  real *scratch, *error;
} Work;

#define IN(type, k) ((type*)w->in[k]->data)
#define OUT(type, k) ((type*)w->out[k]->data)
#define TEMPORARY(k, row) (w->scratch + ((k) * w->held + (row)) * w->stride)

static void tile(const Work* w, int64_t start, int64_t n);

static inline float as_float(uint32_t bits) { float x; memcpy(&x, &bits, 4); return x; }
static inline real as_real(word bits) { real x; memcpy(&x, &bits, sizeof x); return x; }
static inline word magnitude(real x) { word b; memcpy(&b, &x, sizeof x); return b << 1 >> 1; }
static inline real from_bfloat16(uint16_t bits) { return as_float((uint32_t)bits << 16); }

static inline uint16_t to_bfloat16(float x) {
  uint32_t bits;
  memcpy(&bits, &x, 4);
  return x != x ? 0x7FC0 : (bits + 0x7FFF + (bits >> 16 & 1)) >> 16;
}

static inline real dither(uint32_t index, uint32_t first, uint32_t second) {
  uint32_t x = index * 0x9E3779B9u + first;
  x = (x ^ x >> 16) * 0x21F0AAADu ^ second;
  x = (x ^ x >> 16) * 0x7FEB352Du;
  x = (x ^ x >> 15) * 0x846CA68Bu;
  return (real)(int32_t)((x ^ x >> 16) >> 8) * (real)0x1p-24;
}

// The largest magnitude, or NaN. Floats without a sign are ordered as their bits are.
static inline real scale_of(const real* restrict v, int64_t n) {
  word peak = 0;
  EACH(i, n) peak = magnitude(v[i]) > peak ? magnitude(v[i]) : peak;
  if (peak >= magnitude(INFINITY)) return NAN;
  if (sizeof(real) == 4) return as_real(peak);
  return as_real((magnitude(fmin(as_real(peak), 0x1.fffffff7fffffp+1023)) + 0xFFFF) >> 16 << 16);
}

// The signed levels of a row of a tile, and the scale of each of its blocks.
static inline void quantize(const real* restrict v, real* restrict levels, real* restrict scales,
                            int64_t start, int64_t n, const uint32_t* words, real top, int nearest) {
  const uint32_t first = words[0], second = words[1];
  for (int64_t at = 0; at < n; at += BLOCK) {
    const int32_t size = n - at < BLOCK ? n - at : BLOCK;
    const real scale = scales[at / BLOCK] = scale_of(v + at, size), unit = scale > 0 ? scale : 1;
    const uint32_t index = start + at;
#pragma omp simd
    for (int32_t i = 0; i < size; i++) {
      const real x = (v + at)[i], u = nearest ? (real)0.5 : dither(index + i, first, second);
      const real raised = as_real(magnitude(x)) / unit * top + u;
      const real level = trunc(raised < top ? raised : top);
      (levels + at)[i] = copysign(level, x);
    }
  }
}

static inline void dequantize(real* restrict levels, const real* scales, int64_t n, real top) {
  for (int64_t at = 0; at < n; at += BLOCK) {
    const real scale = scales[at / BLOCK];
    EACH(i, n - at < BLOCK ? n - at : BLOCK) levels[at + i] = levels[at + i] * (1 / top) * scale;
  }
}

// The squared norm of a - b, or of a. Sixteen running sums let the compiler use vectors.
static inline real squared(const real* restrict a, const real* restrict b, int64_t n) {
  real sums[16] = {0}, total = 0;
  int64_t i = 0;
  for (; i + 16 <= n; i += 16) EACH(k, 16) {
    const real gap = a[i + k] - (b ? b[i + k] : 0);
    sums[k] += gap * gap;
  }
  for (; i < n; i++) total += (a[i] - (b ? b[i] : 0)) * (a[i] - (b ? b[i] : 0));
  EACH(k, 16) total += sums[k];
  return total;
}

static inline void block_rms(const real* v, real* roots, int64_t n) {
  for (int64_t at = 0; at < n; at += BLOCK) {
    const int64_t size = n - at < BLOCK ? n - at : BLOCK;
    roots[at / BLOCK] = (float)sqrt(squared(v + at, 0, size) / size);
  }
}

// mixed[row] = Σ weight · (values[row] - values[source]), with the lesser gain if there are gains.
static inline void mix(const Work* w, int mixed, int values, int gains, int table, int64_t n) {
  const int32_t* ends = IN(int32_t, table);
  const real* weights = IN(real, table + 1);
  EACH(row, w->rows) memset(TEMPORARY(mixed, row), 0, n * sizeof(real));
  EACH(term, w->in[table + 1]->dims[0]) {
    const int32_t row = ends[2 * term], source = ends[2 * term + 1];
    const real *own = TEMPORARY(values, row), *other = TEMPORARY(values, source);
    real* restrict sum = TEMPORARY(mixed, row);
    for (int64_t at = 0; at < n; at += BLOCK) {
      real factor = weights[term];
      if (gains >= 0)
        factor *= fmin(TEMPORARY(gains, row)[at / BLOCK], TEMPORARY(gains, source)[at / BLOCK]);
      EACH(i, n - at < BLOCK ? n - at : BLOCK) sum[at + i] += factor * (own[at + i] - other[at + i]);
    }
  }
}

static void* run_columns(void* work) {
  const Work* w = (const Work*)work;
  for (int64_t start = w->first; start < w->last; start += TILE)
    tile(w, start, w->last - start < TILE ? w->last - start : TILE);
  return NULL;
}

// A fresh buffer would otherwise fault once for each 4 kB, which takes longer than the kernel.
static void ask_for_huge_pages(char* data, int64_t bytes) {
#ifdef MADV_HUGEPAGE
  const uintptr_t page = 2 << 20, first = ((uintptr_t)data + page - 1) / page * page;
  if (bytes > 4 * (int64_t)page)
    madvise((void*)first, ((uintptr_t)data + bytes - first) / page * page, MADV_HUGEPAGE);
#endif
}

// The first input is (threads, rows held, bytes of a result's entry). The second is x. The last
// output is each row's squared compression error.
XLA_FFI_Error* handler(XLA_FFI_CallFrame* frame) {
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
    XLA_FFI_Metadata* about = ((XLA_FFI_Metadata_Extension*)frame->extension_start)->metadata;
    about->api_version.major_version = XLA_FFI_API_MAJOR;
    about->api_version.minor_version = XLA_FFI_API_MINOR;
    about->traits = 0;
    return NULL;
  }
  Work all = {(XLA_FFI_Buffer**)frame->args.args, (XLA_FFI_Buffer**)frame->rets.rets}, *w = &all;
  w->held = IN(int32_t, 0)[1], w->rows = w->in[1]->dims[0], w->width = w->in[1]->dims[1];
  w->stride = ((w->width < TILE ? w->width : TILE) + 31) / 16 * 16;  // Rows miss each other's sets.
  ask_for_huge_pages(OUT(char, 0), w->rows * w->width * IN(int32_t, 0)[2]);

  const int64_t tiles = (w->width + TILE - 1) / TILE;
  const int64_t each = TEMPORARIES * w->held * w->stride + (w->rows + 15) / 16 * 16;
  int64_t count = 1 + w->rows * w->width / ELEMENTS_FOR_A_THREAD / 2;
  if (count > IN(int32_t, 0)[0]) count = IN(int32_t, 0)[0];
  if (count > MOST_THREADS) count = MOST_THREADS;
  if (count > tiles) count = tiles;
  real* memory = (real*)aligned_alloc(64, count * each * sizeof(real));
  if (!memory) {
    XLA_FFI_Error_Create_Args failure = {XLA_FFI_Error_Create_Args_STRUCT_SIZE, NULL,
        "No memory for lead-jax's kernel.", XLA_FFI_Error_Code_RESOURCE_EXHAUSTED};
    return frame->api->XLA_FFI_Error_Create(&failure);
  }

  Work parts[MOST_THREADS];
  pthread_t threads[MOST_THREADS];
  int started[MOST_THREADS] = {0};
  EACH(k, count) {
    Work* part = &parts[k];
    *part = all;
    part->first = tiles * k / count * TILE;
    part->last = k + 1 < count ? tiles * (k + 1) / count * TILE : w->width;
    part->scratch = memory + k * each;
    part->error = part->scratch + TEMPORARIES * w->held * w->stride;
    memset(part->error, 0, w->rows * sizeof(real));
    started[k] = k && !pthread_create(&threads[k], NULL, run_columns, part);
  }
  EACH(k, count) if (!started[k]) run_columns(&parts[k]);
  EACH(k, count) if (started[k]) pthread_join(threads[k], NULL);
  real* error = OUT(real, frame->rets.size - 1);
  EACH(row, w->rows) {
    error[row] = 0;
    EACH(k, count) error[row] += parts[k].error[row];
  }
  free(memory);
  return NULL;
}
