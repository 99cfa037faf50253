"""Numbering the distinct values of a column, in order of first appearance.

Text is read where it lies, through Arrow's C stream interface, which Polars, pyarrow and so
pandas all offer. See https://arrow.apache.org/docs/format/CStreamInterface.html.
"""

import numpy as np

from cpython.object cimport PyObject
from cpython.pycapsule cimport PyCapsule_GetPointer
from cpython.unicode cimport PyUnicode_AsUTF8AndSize, PyUnicode_DecodeUTF8
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy

from ._risk cimport LOOK_AHEAD, PREFETCH


cdef struct ArrowSchema:
    const char* format
    const char* name
    const char* metadata
    int64_t flags
    int64_t n_children
    void* children
    void* dictionary
    void (*release)(ArrowSchema*) noexcept
    void* private_data


cdef struct ArrowArray:
    int64_t length
    int64_t null_count
    int64_t offset
    int64_t n_buffers
    int64_t n_children
    const void** buffers
    void* children
    void* dictionary
    void (*release)(ArrowArray*) noexcept
    void* private_data


cdef struct ArrowStream:
    int (*get_schema)(ArrowStream*, ArrowSchema*) noexcept
    int (*get_next)(ArrowStream*, ArrowArray*) noexcept
    void* get_last_error
    void* release
    void* private_data


cdef enum:
    NARROW, WIDE, VIEWS     # the layouts of text: offsets of 32 or 64 bits, or views

cdef enum:
    INLINE = 12     # bytes that a view holds itself
    SHORT = 16      # bytes that a slot's two words tell for certain
    OBJECTS = 8192  # that are looked into at a time, which needs the GIL

cdef dict LAYOUTS = {b"u": NARROW, b"U": WIDE, b"vu": VIEWS}


cdef struct Text:
    const char* start
    Py_ssize_t length   # -1 if it is missing


cdef struct Slot:
    uint64_t first
    uint64_t last
    uint32_t length
    uint32_t number     # the code plus 1, or 0 if the slot is free


cdef class Chunk:
    """Keeps a piece of the column alive while its text is pointed to."""

    cdef ArrowArray array

    def __dealloc__(self):
        if self.array.release != NULL:
            self.array.release(&self.array)


cdef inline Text text_in(const ArrowArray* array, int layout, Py_ssize_t row) noexcept nogil:
    cdef const uint8_t* valid = <const uint8_t*>array.buffers[0]
    cdef const int32_t* narrow = <const int32_t*>array.buffers[1]
    cdef const int64_t* wide = <const int64_t*>array.buffers[1]
    row += array.offset
    if array.null_count != 0 and valid != NULL and not (valid[row >> 3] >> (row & 7)) & 1:
        return Text(NULL, -1)
    if layout == NARROW:
        return Text(<const char*>array.buffers[2] + narrow[row], narrow[row + 1] - narrow[row])
    if layout == WIDE:
        return Text(<const char*>array.buffers[2] + wide[row], wide[row + 1] - wide[row])
    narrow += 4 * row   # a view: the length, then the text or else a prefix, a buffer and a place
    if narrow[0] <= INLINE:
        return Text(<const char*>(narrow + 1), narrow[0])
    return Text(<const char*>array.buffers[2 + narrow[2]] + narrow[3], narrow[0])


cdef inline uint64_t mixed(uint64_t value) noexcept nogil:
    value *= 0x9E3779B97F4A7C15ULL
    return value ^ (value >> 32)


cdef inline Slot key_of(Text text) noexcept nogil:
    # The two words overlap where the text is short, and the first is a digest where it is long.
    cdef Slot key = Slot(0, 0, <uint32_t>text.length, 0)
    cdef uint64_t word
    cdef Py_ssize_t i
    cdef const uint8_t* start = <const uint8_t*>text.start
    if text.length >= 8:
        memcpy(&key.first, start, 8)
        memcpy(&key.last, start + text.length - 8, 8)
        for i in range(1, (text.length - 1) // 8):
            memcpy(&word, start + 8 * i, 8)
            key.first = mixed(key.first) + word
    elif text.length >= 4:
        memcpy(&key.first, start, 4)
        memcpy(&key.last, start + text.length - 4, 4)
    elif text.length > 0:
        key.first = start[0] | start[text.length // 2] << 8 | start[text.length - 1] << 16
    return key


cdef inline uint64_t hash_of(Slot key) noexcept nogil:
    return mixed(mixed(mixed(key.first + key.length) + key.last))


cdef class Dictionary:
    """A hash table with open addressing, at most half full."""

    cdef:
        object slot_memory, text_memory
        Slot* slots
        Text* texts     # by code
        Py_ssize_t size, n_texts

    cdef int grow(self) except -1:
        cdef Py_ssize_t size = max(1024, 4 * self.size), i, place
        cdef uint64_t[::1] slot_memory = np.zeros(size * sizeof(Slot) // 8, dtype=np.uint64)
        cdef uint64_t[::1] text_memory = np.empty(size * sizeof(Text) // 16, dtype=np.uint64)
        cdef Slot* slots = <Slot*>&slot_memory[0]
        with nogil:
            for i in range(self.size):
                if self.slots[i].number:
                    place = hash_of(self.slots[i]) & (size - 1)
                    while slots[place].number:
                        place = (place + 1) & (size - 1)
                    slots[place] = self.slots[i]
            if self.n_texts:
                memcpy(&text_memory[0], self.texts, self.n_texts * sizeof(Text))
        self.slots, self.texts, self.size = slots, <Text*>&text_memory[0], size
        self.slot_memory, self.text_memory = slot_memory, text_memory
        return 0

    cdef inline Py_ssize_t code_of(self, Text text, Slot key, Py_ssize_t place) noexcept nogil:
        cdef Slot* slot = &self.slots[place]
        while slot.number:
            if slot.first == key.first and slot.last == key.last and slot.length == key.length:
                if text.length <= SHORT:
                    return slot.number - 1
                if memcmp(text.start, self.texts[slot.number - 1].start, text.length) == 0:
                    return slot.number - 1
            place = (place + 1) & (self.size - 1)
            slot = &self.slots[place]
        self.texts[self.n_texts] = text
        self.n_texts += 1
        key.number = <uint32_t>self.n_texts
        slot[0] = key
        return self.n_texts - 1

    cdef int number(self, const Text* texts, Py_ssize_t count, Py_ssize_t* codes) except -1 nogil:
        # Texts come in batches of up to LOOK_AHEAD, whose slots come from memory together.
        cdef Py_ssize_t i
        cdef Slot keys[LOOK_AHEAD]
        cdef Py_ssize_t places[LOOK_AHEAD]
        if 2 * (self.n_texts + LOOK_AHEAD) > self.size:
            with gil:
                self.grow()
        for i in range(count):
            keys[i] = key_of(texts[i])
            places[i] = hash_of(keys[i]) & (self.size - 1)
            PREFETCH(&self.slots[places[i]])
        for i in range(count):
            codes[i] = -1 if texts[i].length < 0 else self.code_of(texts[i], keys[i], places[i])
        return 0

    cdef int read(self, const ArrowArray* array, int layout, Py_ssize_t* codes) except -1:
        cdef Py_ssize_t first = 0, count, i
        cdef Text texts[LOOK_AHEAD]
        with nogil:
            while first < array.length:
                count = min(<Py_ssize_t>LOOK_AHEAD, array.length - first)
                for i in range(count):
                    texts[i] = text_in(array, layout, first + i)
                self.number(texts, count, codes + first)
                first += count
        return 0

    cdef list distinct(self):
        return [
            PyUnicode_DecodeUTF8(self.texts[code].start, self.texts[code].length, NULL)
            for code in range(self.n_texts)
        ]


def of_text(capsule, Py_ssize_t n_rows):
    """Return the codes, -1 where missing, and the distinct texts; or None if it is no text.

    `capsule` is the `__arrow_c_stream__()` of a column of `n_rows`, which are under 2 ** 31.
    """
    cdef ArrowStream* stream = <ArrowStream*>PyCapsule_GetPointer(capsule, "arrow_array_stream")
    cdef ArrowSchema schema
    cdef Chunk chunk
    cdef Dictionary dictionary = Dictionary()
    cdef Py_ssize_t done = 0
    if stream.get_schema(stream, &schema):
        return None
    layout = LAYOUTS.get(<bytes>schema.format)
    schema.release(&schema)
    if layout is None:
        return None

    result = np.empty(n_rows, dtype=np.intp)
    cdef Py_ssize_t[::1] codes = result
    chunks = []
    while done < n_rows:
        chunk = Chunk()
        if stream.get_next(stream, &chunk.array) or chunk.array.release == NULL:
            return None
        if done + chunk.array.length > n_rows:
            return None
        chunks.append(chunk)
        dictionary.read(&chunk.array, layout, &codes[done])
        done += chunk.array.length
    return result, dictionary.distinct()


def of_objects(values, blank):
    """Return the same for a contiguous array of objects, unless one is neither text nor missing.

    None, NaN and `blank` are missing. Text that is no Unicode raises UnicodeEncodeError.
    """
    cdef PyObject** objects = <PyObject**><size_t>values.ctypes.data
    cdef Py_ssize_t n_rows = len(values), first, count, batch, i
    cdef Dictionary dictionary = Dictionary()
    cdef uint64_t[::1] memory = np.empty(OBJECTS * sizeof(Text) // 8, dtype=np.uint64)
    cdef Text* texts = <Text*>&memory[0]
    result = np.empty(n_rows, dtype=np.intp)
    cdef Py_ssize_t[::1] codes = result
    for first in range(0, n_rows, OBJECTS):
        count = min(<Py_ssize_t>OBJECTS, n_rows - first)
        for i in range(count):
            if first + i + LOOK_AHEAD < n_rows:
                PREFETCH(objects[first + i + LOOK_AHEAD])
                PREFETCH(<char*>objects[first + i + LOOK_AHEAD] + 56)   # where short text lies
            value = <object>objects[first + i]
            if type(value) is str:
                texts[i].start = PyUnicode_AsUTF8AndSize(value, &texts[i].length)
            elif value is None or value is blank or (type(value) is float and value != value):
                texts[i] = Text(NULL, -1)
            else:
                return None
        with nogil:
            i = 0
            while i < count:
                batch = min(<Py_ssize_t>LOOK_AHEAD, count - i)
                dictionary.number(texts + i, batch, &codes[first + i])
                i += batch
    return result, dictionary.distinct()


def renumbered(const Py_ssize_t[:] codes, const uint8_t[:] missing, Py_ssize_t n_levels):
    """Return new codes, -1 where missing, and the old code of each. The old are under n_levels."""
    cdef Py_ssize_t i, n_seen = 0
    result = np.empty(codes.shape[0], dtype=np.intp)
    old_array = np.empty(n_levels, dtype=np.intp)
    cdef Py_ssize_t[::1] out = result, old = old_array
    cdef int32_t[::1] new = np.full(n_levels, -1, dtype=np.int32)
    with nogil:
        for i in range(codes.shape[0]):
            if missing[i]:
                out[i] = -1
                continue
            if new[codes[i]] < 0:
                new[codes[i]] = <int32_t>n_seen
                old[n_seen] = codes[i]
                n_seen += 1
            out[i] = new[codes[i]]
    return result, old_array[:n_seen]
