"""Drivers: they run a machine on as many lanes as suit it, and put its samples into a block.

A machine whose loop is written as one step can be driven in three ways, with one law:

- Looping repeats the step on the lanes that are left. A word lasts as long as its slowest lane.
- Sifting runs a trial on full words, and keeps what it settles. As each trial starts afresh, the
  settled values in their order are the samples of one lane that tries again and again.
- Peeling plays round n for a whole chunk of samples, packs those that go on into full words, and
  plays round n + 1 on them. Then each answer goes back to its own sample's place.

How many lanes run depends only on how many samples the machine has made, so the samples do not
depend on how they are cut into blocks. It starts at 1, so that a short input loses only a small
last word. All of this is part of the stream's version.

`progress[0]` counts the samples made. A block starts at the first of them that it holds.
"""

from __future__ import annotations

from enum import Enum

from buffon_stream.lanes import (
    LANES,
    Array,
    Coin,
    Round,
    Trial,
    append_bits,
    attempt,
    bit_length,
    bits_at,
    deposit,
    each,
    extract,
    low_bits,
    play,
    popcount,
    toss,
)

CHUNK = 1 << 15  # the most samples that are peeled together. Their stages stay in the cache
STAGES = 64
PEELED_WORDS = 1 << 12  # in all the stages of a chunk. The rounds after them loop
STAGE_WORDS = PEELED_WORDS + 2 * (CHUNK // LANES) + 2


class Drive(Enum):
    LOOP = "looping"
    SIFT = "sifted"
    PEEL = "peeled"


def sample_count(made: int, most: int) -> int:
    """To work on together: a power of two, and at most an eighth of those made."""
    return min(1 << max(bit_length(made) - 4, 0), most)


def repeat_trials(trial: Trial, lanes: int) -> int:
    heads = 0
    while lanes:
        won, lanes = attempt(trial, lanes)
        heads |= won
    return heads


def play_rounds(step: Round, n: int, lanes: int) -> int:
    """From round n on."""
    heads = 0
    while lanes:
        won, lanes = play(step, n, lanes)
        heads |= won
        n += 1
    return heads


def loop_tosses(block: Array, progress: Array, machine: Coin, stop: int) -> None:
    made = first = progress[0]
    while made < stop:
        width = sample_count(made, LANES)
        append_bits(block, made - first, toss(machine, low_bits(width)))
        made += width
        progress[0] = made


def loop_numbers(block: Array, progress: Array, law: Coin, out: Array, stop: int) -> None:
    made = first = progress[0]
    while made < stop:
        width = sample_count(made, LANES)
        toss(law, low_bits(width))
        for lane in range(LANES):  # a fixed count is copied fastest, and the block has room
            block[made - first + lane] = out[lane]
        made += width
        progress[0] = made


def sift_tosses(block: Array, progress: Array, trial: Trial, stop: int) -> None:
    made = first = progress[0]
    while made < stop:
        lanes = low_bits(sample_count(made, LANES))
        heads, unsettled = attempt(trial, lanes)
        append_bits(block, made - first, extract(heads, lanes ^ unsettled))
        made += popcount(lanes ^ unsettled)
        progress[0] = made


def sift_numbers(block: Array, progress: Array, trial: Trial, out: Array, stop: int) -> None:
    made = first = progress[0]
    while made < stop:
        lanes = low_bits(sample_count(made, LANES))
        for lane in each(lanes ^ attempt(trial, lanes)[1]):
            block[made - first] = out[lane]
            made += 1
        progress[0] = made


def peel_tosses(
    block: Array, progress: Array, step: Round, heads: Array, going: Array, starts: Array, stop: int
) -> None:
    """Stage n has the words from `starts[n]` on, of `heads` and of `going`."""
    made = first = progress[0]
    while made < stop:
        count = width = sample_count(made, CHUNK)
        n = word = 0
        while count > 1 and n < STAGES and word < PEELED_WORDS:
            starts[n] = word
            left, count = count, 0
            while left > 0:
                won, lanes = play(step, n, low_bits(min(left, LANES)))
                heads[word], going[word] = won, lanes
                count += popcount(lanes)
                word += 1
                left -= LANES
            n += 1
        starts[n] = word
        while count > 0:
            heads[word] = play_rounds(step, n, low_bits(min(count, LANES)))
            word += 1
            count -= LANES
        while n:
            n -= 1
            answer = LANES * starts[n + 1]
            for word in range(starts[n], starts[n + 1]):
                lanes = going[word]
                heads[word] |= deposit(bits_at(heads, answer), lanes)
                answer += popcount(lanes)
        for word in range((width + LANES - 1) // LANES):
            append_bits(block, made - first + LANES * word, heads[word])
        made += width
        progress[0] = made
