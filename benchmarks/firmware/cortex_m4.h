/* Counts each call's instructions with SysTick, and measures the stack by painting it. */

#define SYSTICK_CONTROL (*(volatile unsigned *)0xE000E010u)
#define SYSTICK_RELOAD (*(volatile unsigned *)0xE000E014u)
#define SYSTICK_VALUE (*(volatile unsigned *)0xE000E018u)
#define ON_THE_CORE_CLOCK 5u
#define WRAPPED (1u << 16)
#define TICKS 0xFFFFFFu
/* With -icount shift=0 an instruction takes 1 ns, and the board's clock is 25 MHz. */
#define INSTRUCTIONS_PER_TICK 40u
#define PAINT 0xA5C3F00Du
#define PAINTED_WORDS 65536

static void start_counting(void)
{
    SYSTICK_RELOAD = TICKS;
    SYSTICK_CONTROL = ON_THE_CORE_CLOCK;
    SYSTICK_VALUE = 0;
}

static unsigned instructions(void)
{
    const unsigned ticks = -SYSTICK_VALUE & TICKS;
    if (SYSTICK_CONTROL & WRAPPED) {
        fputs("a call outlasted SysTick\n", stderr);
        exit(1);
    }
    return ticks * INSTRUCTIONS_PER_TICK;
}

static void check_the_clock(void)
{
    const unsigned expected = 200000;
    unsigned turns = expected / 2;
    start_counting();
    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(turns) : : "cc", "memory");
    const unsigned counted = instructions();
    if (counted + 2 * INSTRUCTIONS_PER_TICK < expected ||
        counted > expected + 2 * INSTRUCTIONS_PER_TICK) {
        fprintf(stderr, "SysTick counted %u of %u instructions\n", counted, expected);
        exit(1);
    }
}

/* Every answer gets the deepest stack of all the calls, libm's included. */
static __attribute__((noinline)) void match_all(const Row *rows, Answer *answers, size_t count)
{
    volatile unsigned *top;
    check_the_clock();
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (int depth = 1; depth <= PAINTED_WORDS; depth++)
        top[-depth] = PAINT;
    for (size_t n = 0; n < count; n++) {
        start_counting();
        answers[n].result = match(rows + n);
        answers[n].instructions = instructions();
    }
    int depth = PAINTED_WORDS;
    while (top[-depth] == PAINT)
        depth--;
    for (size_t n = 0; n < count; n++)
        answers[n].stack = (unsigned)depth * sizeof *top;
}
