/** As Linux writes them. A UDP socket that waits for anyone is `closed`. */
export const SocketState = { timeWait: "06", closed: "07", listening: "0A" } as const;

/** The local port and the state of each socket in a table such as /proc/net/tcp. */
export function parseSockets(table: string): { port: number; state: string }[] {
  return Array.from(
    table.matchAll(/^ *\d+: \w+:(\w+) \w+:\w+ (\w+)/gm),
    ([, port = "", state = ""]) => ({ port: Number.parseInt(port, 16), state }),
  );
}

/** Of a Unix socket, in bytes. Longer paths are silently cut short by the kernel. */
export const MAX_SOCKET_PATH = 103;
