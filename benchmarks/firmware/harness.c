/* Runs an export named "tuner" on rows.bin, and writes its answers to answers.bin. */
#include <stdio.h>
#include <stdlib.h>

#include "tuner.h"

typedef struct {
    float is_reading, frequency;
    tuner_complex gamma;
    float noise, controls[TUNER_CONTROLS];
} Row;

typedef struct {
    tuner_result result;
    unsigned instructions, stack;
} Answer;

static tuner_result match(const Row *row)
{
    return row->is_reading > 0 ? tuner_match(row->frequency, row->gamma, row->controls, row->noise)
                               : tuner_match_load(row->frequency, row->gamma);
}

#ifdef EMULATED
#include "cortex_m4.h"
#else
static void match_all(const Row *rows, Answer *answers, size_t count)
{
    for (size_t n = 0; n < count; n++)
        answers[n].result = match(rows + n);
}
#endif

int main(void)
{
    FILE *in = fopen("rows.bin", "rb"), *out = fopen("answers.bin", "wb");
    unsigned count;
    if (!in || !out || fread(&count, sizeof count, 1, in) != 1)
        return 1;
    Row *rows = (Row *)calloc(count, sizeof *rows);
    Answer *answers = (Answer *)calloc(count, sizeof *answers);
    if (!rows || !answers || fread(rows, sizeof *rows, count, in) != count)
        return 1;
    match_all(rows, answers, count);
    const int failed = fwrite(answers, sizeof *answers, count, out) != count;
    free(rows);
    free(answers);
    return failed | fclose(in) | fclose(out);
}
