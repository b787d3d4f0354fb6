// Constants that trade one cost against another. Timings are of the cases in benchmarks/.
#pragma once

#include <chrono>

#include "support/types.hpp"

namespace rdmcore::tuning {

// Ctrl-C and the progress bar wait at most this long. A report takes the GIL for a microsecond.
inline constexpr std::chrono::milliseconds kReportInterval{50};

// About a millisecond: longer than the serial stretch between two parallel stages.
inline constexpr int kYieldsBeforeSleep = 4000;

// Rows folded into a triangle at once. They must stay in cache while every panel passes over them.
// From 32 to 64, the rate changes by under 3%, and at 64 four blocks of 15 rows take one update.
inline constexpr Index kRowsPerUpdate = 64;

// The fixed cost of one update, as a number of rows: a chain of square roots and divisions, and a
// triangle read from memory. With 60 in place of 10, the headline case's driven steps take 7% less.
inline constexpr double kUpdateOverheadRows = 60;

// Windows that share one merge of two triangles. Each holds a factor until its turn comes.
// With at most 2, the driven steps for 575 unknowns take 15% more.
inline constexpr Index kLargestGroup = 16;

// Bytes of stored triangles that lanes may share, which should stay in cache.
// With 16 MiB, the headline case's driven steps take 9% more.
inline constexpr Index kMergedBytes = Index{2} << 20;

// With fewer blocks in a window, an exchange folds about as many rows as a fresh factor.
inline constexpr Index kBlocksWorthExchanges = 4;

// A fresh factor pays if exchanges then serve for a window's length over this. It folds each of
// the window's blocks once, and an exchange saves about three folds of a block against a merge.
inline constexpr Index kFoldsSavedByExchange = 3;

// The threads meet after each stage of exchanges. It has this many windows, and this many of each
// lane, so that little time is lost there and its blocks are still in cache when they are used.
inline constexpr Index kWindowsPerStage = 160;
inline constexpr Index kRoundsPerStage = 8;

// Entries of the triangles that one task finds by exchanges, which should stay in cache.
inline constexpr Index kExchangedEntries = 24'000;
// The least that a task makes in one triangle, so that it seldom moves to another core's cache.
inline constexpr Index kExchangesPerTask = 4;

// A lane's windows from one anchor to the next, in lengths of a window, and at least.
inline constexpr Index kPassesPerAnchor = 4;
inline constexpr Index kWindowsPerAnchor = 64;

// Propagators of the linear schemes computed in sequence before their blocks are built in parallel.
inline constexpr Index kTimesPerBatch = 256;

// Times whose states meet the operators in one product, and the bytes that their images and
// propagators may take. The operators are read from memory once for each batch.
inline constexpr Index kTimesPerLinearisation = 48;
inline constexpr double kBatchBytes = 96e6;

// Bytes of the propagators that the lanes of a Gauss-Newton run hold, unless one lane needs more.
inline constexpr double kPropagatorBytes = 320e6;

// Bytes of a step's Chebyshev series. Past that, each step's matrix is computed anew.
inline constexpr double kLargestSeriesBytes = 1e9;

// A real product with this many rows takes as long as applying its right factor to one Quad.
inline constexpr double kRowsPerPass = 6;

// Below this order, three real products and their packing are slower than one complex product.
inline constexpr Index kSmallestPackedProduct = 32;

// The least work that is worth handing to another thread, about 10 µs: entries of a matrix read
// once, and multiplications in a matrix product.
inline constexpr Index kEntriesPerTask = 1 << 15;
inline constexpr Index kProductsPerTask = 1 << 17;

// With fewer unknowns a fold has too few strips for threads to follow each other through it, and a
// triangular solve takes no longer than a few handovers.
inline constexpr Index kUnknownsWorthPipelines = 192;
inline constexpr Index kUnknownsWorthWaves = 480;

// Smaller SVDs are LAPACK's alone.
inline constexpr Index kRowsWorthOwnSvd = 32;

// With fewer states, no product of an evolution is large enough to share.
inline constexpr Index kStatesWorthThreads = 64;

// Entries of windows whose survey takes about 0.6 ms, several times the start of a thread.
inline constexpr Index kEntriesWorthThreads = 100'000;

// With fewer unknowns a step takes about as long as handing it over: 8 gain nothing from a thread.
inline constexpr Index kUnknownsWorthThreads = 20;
// Lanes of so few unknowns still gain in a driven segment of this many windows, if its stages of
// half a span are worth a meeting. Five lanes of 8 unknowns at a span of 165 take 40% less.
inline constexpr Index kWindowsWorthThreads = 1000;
inline constexpr Index kSpanWorthThreads = 128;

}  // namespace rdmcore::tuning
