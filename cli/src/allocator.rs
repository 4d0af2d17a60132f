//! glibc's allocator took a tenth of the time of a small request, and gave large buffers back to the kernel
//! between one use and the next.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
