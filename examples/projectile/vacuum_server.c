/* The smallest UM-Bridge server: the throw in a vacuum, served on loopback.
   It stands in for a real one, which would use an UM-Bridge library or container.
   cc vacuum_server.c -o vacuum_server -lm && ./vacuum_server 4242 */
#include <arpa/inet.h>
#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

static void answer(int client, const char *path, const char *body) {
    const char *input = strstr(body, "\"input\"");
    double speed, degrees;
    dprintf(client, "HTTP/1.0 200 OK\r\nContent-Type: application/json\r\n\r\n");
    if (!strcmp(path, "/Info"))
        dprintf(client, "{\"protocolVersion\": 1.0, \"models\": [\"vacuum\"]}");
    else if (!strcmp(path, "/ModelInfo"))
        dprintf(client, "{\"support\": {\"Evaluate\": true}}");
    else if (!strcmp(path, "/InputSizes"))
        dprintf(client, "{\"inputSizes\": [3]}");
    else if (!strcmp(path, "/OutputSizes"))
        dprintf(client, "{\"outputSizes\": [2]}");
    else if (input && sscanf(input, "\"input\" : [ [ %lf , %lf", &speed, &degrees) == 2) {
        double u = speed * cos(degrees * M_PI / 180), w = speed * sin(degrees * M_PI / 180);
        dprintf(client, "{\"output\": [[%.17g, %.17g]]}", 2 * u * w / 9.81, w * w / (2 * 9.81));
    } else
        dprintf(client, "{\"error\": {\"type\": \"InvalidInput\", \"message\": \"Unknown request\"}}");
}

static void serve(int client) {
    char line[1024], path[64] = "", body[4096] = "";
    size_t length = 0;
    FILE *request = fdopen(client, "r");
    if (fgets(line, sizeof line, request)) sscanf(line, "%*s %63s", path);
    while (fgets(line, sizeof line, request) && strlen(line) > 2)
        if (!strncasecmp(line, "Content-Length:", 15)) length = strtoul(line + 15, NULL, 10);
    if (length < sizeof body && fread(body, 1, length, request) == length) answer(client, path, body);
    fclose(request);
}

int main(int argc, char **argv) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(argc > 1 ? atoi(argv[1]) : 4242)};
    int listener = socket(AF_INET, SOCK_STREAM, 0), yes = 1;
    address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    signal(SIGPIPE, SIG_IGN);
    setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &yes, sizeof yes);
    if (bind(listener, (struct sockaddr *)&address, sizeof address) || listen(listener, 128)) {
        perror("vacuum_server");
        return 1;
    }
    for (int client; (client = accept(listener, NULL, NULL)) >= 0;) serve(client);
}
