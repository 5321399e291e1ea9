// Asking an x86 processor what it can run. Not every compiler's run-time library does this.
#pragma once
#include <cpuid.h>
#include <immintrin.h>

// Whether it has FMA, F16C and these bits of CPUID leaf 7, and the system saves these registers.
static int x86_has(unsigned leaf7_ebx, unsigned leaf7_ecx, unsigned saved_registers) {
    const unsigned leaf1_ecx = bit_FMA | bit_F16C | bit_AVX | bit_OSXSAVE;
    unsigned a, b, c, d;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & leaf1_ecx) != leaf1_ecx) return 0;
    __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    if ((a & saved_registers) != saved_registers) return 0;
    return __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & leaf7_ebx) == leaf7_ebx &&
           (c & leaf7_ecx) == leaf7_ecx;
}
