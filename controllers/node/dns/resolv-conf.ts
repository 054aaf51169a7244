import { readFileSync } from "node:fs";
import { isIP, isIPv4 } from "node:net";
import { isSystemError } from "../../../system/errors.ts";

export interface ResolvConf {
  servers: string[];
  search: string[];
}

const HOST_FILE = "/etc/resolv.conf";
/** Where systemd-resolved lists the servers that it asks in its turn. */
const RESOLVED_FILE = "/run/systemd/resolve/resolv.conf";

export function parseResolvConf(text: string): ResolvConf {
  const conf: ResolvConf = { servers: [], search: [] };
  for (const line of text.split("\n")) {
    const [keyword, ...values] = line
      .replace(/[#;].*/, "")
      .trim()
      .split(/\s+/);
    const [first = ""] = values;
    if (keyword === "nameserver" && isIP(first) > 0) conf.servers.push(first);
    if (keyword === "search" || keyword === "domain") {
      conf.search = values.map((domain) => domain.replace(/\.$/, "")).filter(Boolean);
    }
  }
  return conf;
}

function read(path: string): ResolvConf {
  try {
    return parseResolvConf(readFileSync(path, "latin1"));
  } catch (error) {
    if (isSystemError(error)) return parseResolvConf("");
    throw error;
  }
}

/** The machine's settings, as they are now. */
export function hostResolvConf(): ResolvConf {
  const { servers, search } = read(HOST_FILE);
  return { servers: servers.length > 0 ? servers : ["127.0.0.1"], search };
}

/** Resolvers that a container can ask by itself, which leaves out those on the machine's loopback. */
export function outsideResolvers(): string[] {
  const usable = (path: string): string[] =>
    read(path).servers.filter((server) => isIPv4(server) && !server.startsWith("127."));
  const own = usable(HOST_FILE);
  return own.length > 0 ? own : usable(RESOLVED_FILE);
}
