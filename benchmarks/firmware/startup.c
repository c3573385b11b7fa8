/* The vector table of QEMU's mps2-an386 board. Reset turns the FPU on, and starts newlib. */

#define COPROCESSOR_ACCESS (*(volatile unsigned *)0xE000ED88u)
#define FULL_ACCESS_TO_THE_FPU (0xFu << 20)
#define END_OF_RAM 0x20400000u

void _start(void);
void _exit(int status);

static void reset(void)
{
    COPROCESSOR_ACCESS |= FULL_ACCESS_TO_THE_FPU;
    __asm__ volatile("dsb\n isb" : : : "memory");
    _start();
}

static void fault(void) { _exit(1); }

__attribute__((section(".vectors"), used)) static const struct {
    unsigned stack;
    void (*handlers[3])(void);
} vectors = {END_OF_RAM, {reset, fault, fault}};
