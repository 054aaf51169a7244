// Short ways to write objects, for tests and benchmarks.

function ours(kind: string): (name: string, spec: object, metadata?: object) => object {
  return (name, spec, metadata) => ({
    apiVersion: "orchctl.dev/v1",
    kind,
    metadata: { name, ...metadata },
    spec,
  });
}

export const task = ours("Task");
export const pipeline = ours("Pipeline");
export const volume = ours("Volume");

/** Its tasks are labelled `app: NAME`. */
export function deployment(name: string, spec: object, more: object = {}): object {
  return ours("Deployment")(name, {
    template: { metadata: { labels: { app: name } }, spec },
    ...more,
  });
}

export function daemonSet(name: string, spec: object, more: object = {}): object {
  return ours("DaemonSet")(name, {
    template: { metadata: { labels: { app: name } }, spec },
    ...more,
  });
}

/** It selects `app: NAME`. */
export function service(name: string, spec: object): object {
  return {
    apiVersion: "v1",
    kind: "Service",
    metadata: { name },
    spec: { selector: { app: name }, ...spec },
  };
}

export function secret(
  name: string,
  stringData: Record<string, string>,
  metadata: object = {},
): object {
  return { apiVersion: "v1", kind: "Secret", metadata: { name, ...metadata }, stringData };
}

export function configMap(
  name: string,
  data: Record<string, string>,
  metadata: object = {},
): object {
  return { apiVersion: "v1", kind: "ConfigMap", metadata: { name, ...metadata }, data };
}

/** Steps `s0`, `s1` and so on, each waiting for the one before. */
export function chain(length: number, fields: (index: number) => object): object[] {
  return Array.from({ length }, (_, i) => ({
    name: `s${i}`,
    dependsOn: i === 0 ? undefined : [`s${i - 1}`],
    ...fields(i),
  }));
}

/** A shell command that serves /www on port 8080 and, unlike a bare `httpd`, stops when asked to. */
export const WEB = "trap 'exit 0' TERM; httpd -f -p 8080 -h /www & wait";

/** A shell command that runs until it is asked to stop. */
export const IDLE = "trap 'exit 0' TERM; sleep 600 & wait";

/** Sends all of `host` to a port of the Service with the same name. */
export function ingress(
  name: string,
  host: string,
  port: number,
  more: { annotations?: object; tls?: object[] } = {},
): object {
  const backend = { service: { name, port: { number: port } } };
  const paths = [{ path: "/", pathType: "Prefix", backend }];
  return {
    apiVersion: "networking.k8s.io/v1",
    kind: "Ingress",
    metadata: { name, annotations: more.annotations },
    spec: { rules: [{ host, http: { paths } }], tls: more.tls },
  };
}

export function networkPolicy(name: string, spec: object, metadata: object = {}): object {
  return {
    apiVersion: "networking.k8s.io/v1",
    kind: "NetworkPolicy",
    metadata: { name, ...metadata },
    spec,
  };
}

/** A Service with its Endpoints, whose port 80 leads to a server on the node's own loopback. */
export function loopbackService(name: string, port: number): object[] {
  const subsets = [{ addresses: [{ ip: "127.0.0.1" }], ports: [{ port }] }];
  return [
    { apiVersion: "v1", kind: "Service", metadata: { name }, spec: { ports: [{ port: 80 }] } },
    { apiVersion: "v1", kind: "Endpoints", metadata: { name }, subsets },
  ];
}
