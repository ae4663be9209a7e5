/* A ring of items of one size, from one thread to one other. Neither ever waits. */

#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>

typedef struct {
    char *items;
    size_t item_size, capacity;
    _Atomic uint64_t written, read;
} sfr_ring;

/* For the writer: the item to fill next, or NULL if the ring is full. */
static inline void *sfr_ring_vacant(sfr_ring *ring)
{
    const uint64_t written = atomic_load_explicit(&ring->written, memory_order_relaxed);
    const uint64_t read = atomic_load_explicit(&ring->read, memory_order_acquire);
    if (written - read == ring->capacity) return NULL;
    return ring->items + written % ring->capacity * ring->item_size;
}

/* For the writer: hand over the item that it has filled. */
static inline void sfr_ring_publish(sfr_ring *ring)
{
    atomic_fetch_add_explicit(&ring->written, 1, memory_order_release);
}

/* For the reader: how many items wait. */
static inline long sfr_ring_waiting(sfr_ring *ring)
{
    const uint64_t read = atomic_load_explicit(&ring->read, memory_order_relaxed);
    return (long)(atomic_load_explicit(&ring->written, memory_order_acquire) - read);
}

/* For the reader: the oldest item, or NULL if there is none. */
static inline const void *sfr_ring_oldest(sfr_ring *ring)
{
    const uint64_t read = atomic_load_explicit(&ring->read, memory_order_relaxed);
    return sfr_ring_waiting(ring) ? ring->items + read % ring->capacity * ring->item_size : NULL;
}

/* For the reader: let go of the oldest item. */
static inline void sfr_ring_release(sfr_ring *ring)
{
    atomic_fetch_add_explicit(&ring->read, 1, memory_order_release);
}
