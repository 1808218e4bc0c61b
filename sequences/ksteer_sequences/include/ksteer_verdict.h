/* Decodes the verdict that ksteer's chain `supervised` sends after each shot. C99 and C++; MIT licence.
 *
 * With plan_carrier=1028, a verdict is this MRD message, little-endian:
 *   uint16 1028, uint32 n, n bytes "KsteerVerdict\0", uint32 24, and the 24 bytes decoded here.
 */
#ifndef KSTEER_VERDICT_H
#define KSTEER_VERDICT_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define KSTEER_VERDICT_MESSAGE_ID 1028
#define KSTEER_VERDICT_NAME "KsteerVerdict"
#define KSTEER_VERDICT_BYTES 24
#define KSTEER_VERDICT_VERSION 1

enum { KSTEER_GO_ON = 0, KSTEER_REPEAT = 1, KSTEER_STOP = 2 };

typedef struct {
    uint16_t version;
    uint16_t action;
    uint32_t frame;  /* The repetition counter. */
    uint32_t judged; /* Shots of this frame received so far, repeats included. */
    int32_t shot;    /* The shot to repeat, counted from 0 in the order of arrival; otherwise -1. */
    float snr;       /* So far; NaN if unknown. */
    float motion_mm; /* Of the last shot; NaN if unknown. */
} ksteer_verdict;

/* Byte by byte, so that neither alignment nor the machine's byte order matters. */
static inline uint32_t ksteer_uint32(const unsigned char *bytes) {
    return (uint32_t)bytes[0] | (uint32_t)bytes[1] << 8 | (uint32_t)bytes[2] << 16 | (uint32_t)bytes[3] << 24;
}

/* Returns 1 and fills `verdict`; or 0, leaving it alone, if the data is no verdict that can be followed. */
static inline int ksteer_verdict_decode(const void *data, size_t size, ksteer_verdict *verdict) {
    const unsigned char *bytes = (const unsigned char *)data;
    uint32_t words[KSTEER_VERDICT_BYTES / 4];
    ksteer_verdict found;
    size_t n;
    if (size != KSTEER_VERDICT_BYTES) return 0;
    for (n = 0; n < KSTEER_VERDICT_BYTES / 4; n++) words[n] = ksteer_uint32(bytes + 4 * n);
    found.version = (uint16_t)(words[0] & 0xffffu);
    found.action = (uint16_t)(words[0] >> 16);
    found.frame = words[1];
    found.judged = words[2];
    memcpy(&found.shot, &words[3], 4);
    memcpy(&found.snr, &words[4], 4);
    memcpy(&found.motion_mm, &words[5], 4);
    if (found.version != KSTEER_VERDICT_VERSION || found.action > KSTEER_STOP) return 0;
    if (found.action == KSTEER_REPEAT && (found.shot < 0 || words[3] >= found.judged)) return 0;
    *verdict = found;
    return 1;
}

#endif
