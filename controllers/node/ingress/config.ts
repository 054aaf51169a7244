import type { Address } from "../../../system/listen.ts";

// What the Ingress serves, as plain data. The agent works it out from the cluster's objects.

export interface IngressConfig {
  http: Address;
  /** Absent while no Ingress has a certificate. */
  https: Address | undefined;
  /** Ranges whose `X-Forwarded-*` headers are believed. */
  trustedProxies: string[];
  sites: Site[];
  backends: Backend[];
  certificates: Certificate[];
  challenges: Challenge[];
}

export interface Site {
  /** A name, a wildcard such as `*.example.com`, or "" for every other host. */
  host: string;
  /** The most specific is first. A prefix has no slash at its end. */
  rules: (Route & { path: string; exact: boolean })[];
  fallback: Route | undefined;
}

export interface Route {
  /** `NAMESPACE/NAME`. */
  ingress: string;
  /** The `id` of a Backend. */
  backend: string;
  /** When plain HTTP is sent to HTTPS. */
  redirect: "always" | "withCertificate" | "never";
  /** How long a task may be silent. 0 is for ever. */
  timeoutMs: number;
}

/** One port of a Service. */
export interface Backend {
  id: string;
  protocol: "http1" | "http2";
  targets: Address[];
  /** Why there is no target, for the client. */
  problem: string | undefined;
  /** While no target answers, requests wait. */
  holds: boolean;
  /** Set if the targets are orchctl's own servers: how to trust them, and what to tell them. */
  api?: { ca: string; serverName: string; headers: string[] };
}

export interface Certificate {
  /** The Secret's `NAMESPACE/NAME`. */
  id: string;
  /** Patterns, as a Site has. */
  hosts: string[];
  /** Absent if the Secret cannot be used. The certificate then stays as it last was. */
  pem: KeyPair | undefined;
}

export interface KeyPair {
  cert: string;
  key: string;
}

/** An answer that an ACME authority is about to ask for. */
export interface Challenge {
  host: string;
  token: string;
  response: string;
}
