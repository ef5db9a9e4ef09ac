//! Snappy decoding that can stop anywhere, go on later, and pass over what is not needed.
//!
//! A stream is a series of elements. Each has a tag byte, and either holds literal bytes or copies
//! earlier output. Input and output share one buffer, so the two kinds are the same short move with
//! another source, and choosing between them needs no branch:
//!
//! ```text
//! | input window | slack | output ...             | slack |
//!   ^ read                 ^ OUTPUT      ^ written
//! ```

use std::hint::select_unpredictable;

/// A position in the window fits 16 bits, so indexing it needs no check.
pub const WINDOW: usize = 1 << 16;
/// More than the longest element that is not a long literal, in the input or the output.
pub const SLACK: usize = 128;
pub const OUTPUT: usize = WINDOW + SLACK;
/// Common compressors work in blocks of this much output, and never copy from an earlier block.
pub const BLOCK: usize = 1 << 16;

/// Positions in the buffer, each at the start of an element.
#[derive(Clone, Copy, Debug)]
pub struct BufferPosition {
    pub read: usize,
    pub written: usize,
}

/// The reason that decoding stopped.
pub enum Pause {
    /// One of the limits was reached.
    Limit,
    /// A literal of this length starts at `read`, and the caller must move it.
    LongLiteral(usize),
    /// The element at `read` copies from before the output's start.
    ReachesBack,
}

/// An element's bytes in the input and in the output. Long literals have no fixed lengths.
const fn lengths(tag: u8) -> Option<(usize, usize)> {
    let high = (tag >> 2) as usize;
    match tag & 3 {
        0 if high >= 60 => None,
        0 => Some((high + 2, high + 1)),
        1 => Some((2, (high & 7) + 4)),
        2 => Some((3, high + 1)),
        _ => Some((5, high + 1)),
    }
}

/// The bytes of the tag and of the length of the long literal at `read`, and that length.
fn long_literal(buffer: &[u8], read: usize) -> (usize, usize) {
    let width = usize::from(buffer[read] >> 2) - 59;
    (1 + width, (word(buffer, read + 1) & (u32::MAX >> (32 - 8 * width))) as usize + 1)
}

#[inline(always)]
fn word(buffer: &[u8], at: usize) -> u32 {
    buffer[at..].first_chunk().map_or(0, |bytes| u32::from_le_bytes(*bytes))
}

#[inline(always)]
fn move_bytes<const N: usize>(buffer: &mut [u8], from: usize, to: usize) {
    let mut bytes = [0; N];
    bytes.copy_from_slice(&buffer[from..from + N]);
    buffer[to..to + N].copy_from_slice(&bytes);
}

/// For each tag: the output length, the offset's bits that the tag holds, and a mask of those that
/// follow it. Long literals have length 0.
const ELEMENTS: [(u32, u32, u32); 256] = {
    let (mut elements, mut tag) = ([(0, 0, 0); 256], 0);
    while tag < 256 {
        if let Some((_, length)) = lengths(tag as u8) {
            let high = if tag & 3 == 1 { (tag as u32 >> 5) << 8 } else { 0 };
            elements[tag] = (length as u32, high, [0, 0xff, 0xffff, u32::MAX][tag & 3]);
        }
        tag += 1;
    }
    elements
};

/// In a buffer of this many bytes and the slack, no index of 18 bits needs a check.
pub const NEAR: usize = 1 << 18;

/// For each tag of a common element: its output length, less the part of its offset that the tag
/// holds. So the low byte is the length, and taking off the rest of the offset leaves how far a
/// copy overlaps its own output. A literal counts as 256 bytes back, and a rare element always
/// overlaps.
const COMMON: [i32; 256] = {
    let (mut entries, mut tag) = ([0; 256], 0);
    while tag < 256 {
        let (length, high, _) = ELEMENTS[tag];
        let high = if tag & 3 == 0 { 256 } else { high as i32 };
        entries[tag] = if length == 0 || length > 32 || tag & 3 == 3 {
            0x10000ff
        } else {
            length as i32 - high
        };
        tag += 1;
    }
    entries
};

/// Decodes elements of up to 32 bytes that do not overlap their own output, which are nearly all.
/// With no checks of indices, it is about a sixth faster than the general loop.
#[inline(always)]
fn decode_common(
    buffer: &mut [u8; NEAR + SLACK],
    position: BufferPosition,
    limit: BufferPosition,
) -> BufferPosition {
    let BufferPosition { mut read, mut written } = position;
    let (last_read, last_written) = (limit.read.min(WINDOW), limit.written.min(NEAR));
    while read < last_read && written < last_written {
        let tag = usize::from(buffer[read]);
        let (entry, kind) = (COMMON[tag] as isize, tag & 3);
        let trailer =
            u16::from_le_bytes([buffer[read + 1], buffer[read + 2]]) & [0, 0xff, 0xffff, 0][kind];
        let (length, overlap) = (entry as usize & 0xff, entry - trailer as isize);
        let copied = (written as isize + overlap - length as isize) as usize;
        let from = select_unpredictable(kind == 0, read + 1, copied);
        if overlap > 0 || (copied as isize) < OUTPUT as isize && kind != 0 {
            break;
        }
        move_bytes::<32>(buffer, from % NEAR, written);
        read += select_unpredictable(kind == 0, (tag >> 2) + 2, kind + 1);
        written += length;
    }
    BufferPosition { read, written }
}

/// Decodes whole elements while both positions are below their limits. The buffer must be at least
/// [`SLACK`] longer than `limit.written`, and `limit.read` at most [`WINDOW`].
pub fn decode(buffer: &mut [u8], position: &mut BufferPosition, limit: BufferPosition) -> Pause {
    let BufferPosition { mut read, mut written } = *position;
    let pause = loop {
        if let Some(near) = buffer.first_chunk_mut() {
            BufferPosition { read, written } =
                decode_common(near, BufferPosition { read, written }, limit);
        }
        if read >= limit.read || written >= limit.written {
            break Pause::Limit;
        }
        let head = &buffer[read..read + 5];
        let (tag, trailer) = (usize::from(head[0]), word(head, 1));
        let (length, high, mask) = ELEMENTS[tag];
        let (length, offset, is_literal) =
            (length as usize, (trailer & mask | high) as usize, tag & 3 == 0);
        let from = select_unpredictable(is_literal, read + 1, written.wrapping_sub(offset));
        let is_apart = is_literal | ((offset >= length) & (offset <= written - OUTPUT));
        if is_apart & (length.wrapping_sub(1) < 16) & (tag & 3 != 3) {
            move_bytes::<16>(buffer, from, written);
            read += select_unpredictable(is_literal, (tag >> 2) + 2, (tag & 3) + 1);
            written += length;
            continue;
        }
        let Some((stored, _)) = lengths(tag as u8) else {
            let (header, length) = long_literal(buffer, read);
            read += header;
            break Pause::LongLiteral(length);
        };
        if is_apart {
            move_bytes::<64>(buffer, from, written);
        } else if (1..=written - OUTPUT).contains(&offset) {
            // The copy overlaps its own output, and so repeats it. Each move doubles what is there
            // to repeat, until a whole move is right.
            let (mut from, mut to) = (from, written);
            while to < written + length {
                move_bytes::<16>(buffer, from, to);
                (from, to) =
                    if to - from < 16 { (from, 2 * to - from) } else { (from + 16, to + 16) };
            }
        } else {
            break Pause::ReachesBack;
        }
        (read, written) = (read + stored, written + length);
    };
    *position = BufferPosition { read, written };
    pause
}

/// A walk's state: its input position in the low 20 bits, and its output above them.
const OUTPUT_SHIFT: u32 = 20;
/// What a long literal adds to a walk, which is more output than any limit.
const POISON: u64 = 1 << 44;
/// What each tag adds to a walk.
const STEPS: [u64; 256] = {
    let (mut steps, mut tag) = ([POISON + 1; 256], 0);
    while tag < 256 {
        if let Some((stored, length)) = lengths(tag as u8) {
            steps[tag] = (length as u64) << OUTPUT_SHIFT | stored as u64;
        }
        tag += 1;
    }
    steps
};
const LANES: usize = 8;
const STEPS_PER_CHECK: usize = 4;
/// A lane shorter than this would spend most of its time finding the start of an element.
const MIN_LANE_BYTES: usize = 128;

#[inline(always)]
fn step(window: &[u8; WINDOW], walk: u64) -> u64 {
    walk + STEPS[usize::from(window[usize::from(walk as u16)])]
}

fn input_of(walk: u64) -> usize {
    (walk % (1 << OUTPUT_SHIFT)) as usize
}

/// Advances a walk that is at the start of an element by about `span` bytes of input, but never
/// past `most` bytes of output.
///
/// Each element's offset depends on the one before, so a single walk waits on memory at every step.
/// Instead, several lanes start at guessed offsets and advance together. A guess is usually inside
/// an element and reads nonsense, but two walks that ever meet are the same from there on, and they
/// soon do. The true walk therefore goes on only until it meets a lane, and then adds the rest of
/// that lane.
fn walk_in_lanes(window: &[u8; WINDOW], mut walk: u64, span: usize, most: u64) -> u64 {
    let (first, width) = (input_of(walk), span / LANES);
    let starts: [u64; LANES] = std::array::from_fn(|lane| (first + lane * width) as u64);
    let mut lanes = starts;
    while lanes
        .iter()
        .zip(starts)
        .fold(true, |all, (lane, start)| all & (input_of(*lane) < start as usize + width))
    {
        for _ in 0..STEPS_PER_CHECK {
            lanes = lanes.map(|lane| step(window, lane));
        }
    }
    for (mut guess, lane) in starts.into_iter().zip(lanes) {
        let mut known = walk;
        while input_of(known) != input_of(guess)
            && input_of(known).max(input_of(guess)) < input_of(lane)
        {
            match input_of(known) < input_of(guess) {
                true => known = step(window, known),
                false => guess = step(window, guess),
            }
        }
        if input_of(known) == input_of(guess) {
            known += lane - guess;
        }
        if known >> OUTPUT_SHIFT > most {
            break;
        }
        walk = known;
    }
    walk
}

/// Passes over whole elements from `read`, below `limit`, that give at most `most` bytes. About
/// `expected` bytes of input should do that. Returns the bytes passed, and why it stopped:
/// [`Pause::LongLiteral`] as for [`decode`], or `None` if the next element gives too many.
pub fn skip(
    buffer: &[u8],
    read: &mut usize,
    limit: usize,
    most: usize,
    expected: usize,
) -> (usize, Option<Pause>) {
    let Some(window) = buffer.first_chunk::<WINDOW>() else { return (0, None) };
    let (mut walk, most) = (*read as u64, (most as u64).min((POISON >> OUTPUT_SHIFT) - 1));
    // A lane can overrun its end by a few elements.
    let end = (*read + expected).min(limit.saturating_sub(STEPS_PER_CHECK * 64));
    let mut span = end.saturating_sub(*read);
    while span >= LANES * MIN_LANE_BYTES {
        let further = walk_in_lanes(window, walk, span, most);
        let left = end.saturating_sub(input_of(further));
        (walk, span) = (further, if further == walk { span / LANES } else { left.min(span) });
    }
    let pause = loop {
        if input_of(walk) >= limit {
            break Some(Pause::Limit);
        }
        let next = step(window, walk);
        if next - walk >= POISON {
            let (header, length) = long_literal(buffer, input_of(walk));
            let fits = (walk >> OUTPUT_SHIFT) + length as u64 <= most;
            walk += if fits { header as u64 } else { 0 };
            break fits.then_some(Pause::LongLiteral(length));
        }
        if next >> OUTPUT_SHIFT > most {
            break None;
        }
        walk = next;
    };
    *read = input_of(walk);
    ((walk >> OUTPUT_SHIFT) as usize, pause)
}
