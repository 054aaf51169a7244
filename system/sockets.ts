/** As Linux writes them. A UDP socket that waits for anyone is `closed`. */
export const SocketState = { timeWait: "06", closed: "07", listening: "0A" } as const;

export interface SocketEntry {
  /** The local one. */
  port: number;
  isLoopback: boolean;
  state: string;
}

/** 127.0.0.0/8, also within IPv6, and ::1. Each four bytes are written backwards. */
const LOOPBACK = /^((0{16}FFFF0000)?\w{6}7F|0{24}01000000)$/;

/** Reads a table such as /proc/net/tcp. */
export function parseSockets(table: string): SocketEntry[] {
  return Array.from(
    table.matchAll(/^ *\d+: (\w+):(\w+) \w+:\w+ (\w+)/gm),
    ([, address = "", port = "", state = ""]) => ({
      port: Number.parseInt(port, 16),
      isLoopback: LOOPBACK.test(address),
      state,
    }),
  );
}

/** Whether anybody is connected to a port that one of them listens on. */
export function hasClients(sockets: readonly SocketEntry[]): boolean {
  const served = new Set(
    sockets.filter(({ state }) => state === SocketState.listening).map(({ port }) => port),
  );
  return sockets.some(
    ({ port, state }) =>
      served.has(port) && state !== SocketState.listening && state !== SocketState.timeWait,
  );
}

/** Of a Unix socket, in bytes. Longer paths are silently cut short by the kernel. */
export const MAX_SOCKET_PATH = 103;
