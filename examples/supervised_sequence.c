/* A turbo spin echo of a box that follows ksteer's verdicts, for a little-endian POSIX machine.
 *
 *   cc -std=c99 -I sequences/ksteer_sequences/include examples/supervised_sequence.c -lm -o sequence
 *   ./sequence 127.0.0.1 9002
 */
#define _POSIX_C_SOURCE 200112L
#include <math.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

#include "ksteer_verdict.h"

enum { N = 64, TRAINS = 8, AVERAGES = 16, MOST_SHOTS = 2 * TRAINS * AVERAGES, SHOT_WITH_BURST = 3 };
enum { CONFIG = 2, HEADER = 3, CLOSE = 4, TEXT = 5, READOUT = 1008, IMAGE = 1022 };
static const uint64_t LAST_IN_SEGMENT = 1u << 17, NOISE = 1u << 18;

#define SPACE "<matrixSize><x>64</x><y>64</y><z>1</z></matrixSize>" \
              "<fieldOfView_mm><x>256</x><y>256</y><z>5</z></fieldOfView_mm>"
static const char *config = "{\"parameters\": {\"config\": \"supervised\", \"plan_carrier\": \"1028\","
                            " \"target_snr\": 9.9, \"repeat_spoiled\": true}}";
static const char *header =
    "<ismrmrdHeader xmlns=\"http://www.ismrm.org/ISMRMRD\"><experimentalConditions>"
    "<H1resonanceFrequency_Hz>2000000</H1resonanceFrequency_Hz></experimentalConditions><encoding>"
    "<encodedSpace>" SPACE "</encodedSpace><reconSpace>" SPACE "</reconSpace><encodingLimits>"
    "<average><minimum>0</minimum><maximum>15</maximum><center>0</center></average></encodingLimits>"
    "<trajectory>cartesian</trajectory></encoding></ismrmrdHeader>";

static FILE *to_server, *from_server;

static void put(uint64_t value, size_t bytes) { fwrite(&value, bytes, 1, to_server); }
static void put_text(int id, const char *text) { put(id, 2), put(strlen(text), 4), fputs(text, to_server); }

static uint64_t get(size_t bytes) {
    uint64_t value = 0;
    if (fread(&value, bytes, 1, from_server) != 1) fputs("the server has gone\n", stderr), exit(1);
    return value;
}

static size_t get_bytes(void *kept, size_t room, uint64_t count) {
    for (uint64_t n = 0; n < count; n++) {
        unsigned char byte = (unsigned char)get(1);
        if (n < room) ((unsigned char *)kept)[n] = byte;
    }
    return (size_t)count;
}

static double gaussian(void) {
    return sqrt(-2 * log((rand() + 1.0) / (RAND_MAX + 1.0))) * cos(6.2831853 * rand() / RAND_MAX);
}
static double box(int k) { return k == N / 2 ? 4 : 4 * sin(1.5708 * (k - N / 2)) / (1.5708 * (k - N / 2)); }

static void acquire(uint64_t flags, int line, int average, double signal, double noise) {
    uint16_t head[170] = {1};
    memcpy(&head[1], &flags, 8);
    head[17] = N, head[18] = head[19] = 1, head[86] = N / 2; /* Samples, channels, centre sample. */
    head[121] = (uint16_t)line, head[123] = (uint16_t)average;
    put(READOUT, 2), fwrite(head, sizeof head, 1, to_server);
    for (int x = 0; x < N; x++) {
        float sample[2] = {(float)(signal * box(line) * box(x) + noise * gaussian()), (float)(noise * gaussian())};
        fwrite(sample, sizeof sample, 1, to_server);
    }
}

/* Reads up to the next verdict. Returns 0 at the server's close message. */
static int next_verdict(ksteer_verdict *verdict) {
    for (fflush(to_server);;) {
        unsigned char kept[512] = {0}, data[KSTEER_VERDICT_BYTES];
        uint64_t id = get(2);
        if (id == CLOSE) return 0;
        if (id == TEXT) get_bytes(kept, sizeof kept - 1, get(4)), fputs((char *)kept, stderr);
        if (id == IMAGE) { /* Of floats. */
            get_bytes(kept, 0, 198), get_bytes(kept, 0, get(8)), get_bytes(kept, 0, 4 * N * N);
            puts("image");
        }
        if (id == KSTEER_VERDICT_MESSAGE_ID) {
            get_bytes(kept, sizeof kept - 1, get(4));
            size_t size = get_bytes(data, sizeof data, get(4));
            if (!strcmp((char *)kept, KSTEER_VERDICT_NAME) && ksteer_verdict_decode(data, size, verdict)) return 1;
        }
    }
}

int main(int count, char **arguments) {
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM}, *address;
    if (count != 3 || getaddrinfo(arguments[1], arguments[2], &hints, &address))
        return fputs("usage: sequence HOST PORT\n", stderr), 2;
    int peer = socket(address->ai_family, SOCK_STREAM, 0), played[MOST_SHOTS], next = 0;
    if (connect(peer, address->ai_addr, address->ai_addrlen)) return perror("connect"), 1;
    to_server = fdopen(peer, "wb"), from_server = fdopen(peer, "rb");
    put_text(CONFIG, config), put_text(HEADER, header);
    for (int n = 0; n < 64; n++) acquire(NOISE, 0, 0, 0, 0.2);

    ksteer_verdict verdict = {.action = KSTEER_GO_ON};
    for (int shot = 0; shot < MOST_SHOTS && verdict.action != KSTEER_STOP; shot++) {
        if (verdict.action != KSTEER_REPEAT && next == TRAINS * AVERAGES) break;
        int train = played[shot] = verdict.action == KSTEER_REPEAT ? played[verdict.shot] : next++;
        for (int line = train % TRAINS; line < N; line += TRAINS)
            acquire(line + TRAINS < N ? 0 : LAST_IN_SEGMENT, line, train / TRAINS, 1,
                    shot == SHOT_WITH_BURST ? 2 : 0.2);
        /* A real sequence does not wait, but acts on whichever verdicts have come. */
        if (!next_verdict(&verdict)) return 1;
        printf("judged %u action %u shot %d snr %.1f\n", (unsigned)verdict.judged, (unsigned)verdict.action,
               (int)verdict.shot, verdict.snr);
    }
    put(CLOSE, 2);
    while (next_verdict(&verdict)) continue;
    return 0;
}
