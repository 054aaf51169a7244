import { isKind } from "../objects/definition.ts";
import { Ingresses, tlsEntriesOf } from "../objects/ingress.ts";
import { controllerOf, titleOf } from "../objects/meta.ts";
import { addressOf, isNodeReady, type Node, type ReservedPort } from "../objects/node.ts";
import type { ReleasedObject } from "../objects/release.ts";
import { nodePortsOf, Services } from "../objects/service.ts";
import type { Task } from "../objects/task.ts";

/** Where a project's objects can be reached from outside. `tasks` are the namespace's ready ones, and `ordered` the names of its AcmeCertificates. */
export function urlsOf(
  objects: readonly ReleasedObject[],
  nodes: readonly Node[],
  tasks: readonly Task[],
  ordered: readonly string[],
): string[] {
  const [anyNode] = nodes.filter(isNodeReady);
  const anyAddress = anyNode && addressOf(anyNode);
  const urlOf = (scheme: string, host: string | undefined, port: number | undefined): string[] =>
    host === undefined
      ? []
      : [URL.parse(`${scheme}://${host}:${port ?? ""}`)?.origin ?? `${scheme}://${host}`];
  const ingressPort = (use: ReservedPort["use"]): number | undefined =>
    anyNode?.status.reservedPorts?.find((each) => each.use === use)?.port;

  const urls = objects.flatMap((object): string[] => {
    if (isKind(Ingresses, object)) {
      const secure = tlsEntriesOf(object)
        .filter(({ secretName, isImplied }) => !isImplied || ordered.includes(secretName))
        .flatMap(({ hosts }) => hosts);
      return (object.spec.rules ?? [{}]).flatMap(({ host }) =>
        secure.includes(host ?? "")
          ? urlOf("https", host ?? anyAddress, ingressPort("IngressHTTPS"))
          : urlOf("http", host ?? anyAddress, ingressPort("IngressHTTP")),
      );
    }
    if (isKind(Services, object)) {
      const ports = (object.spec.ports ?? []).filter(({ protocol }) => protocol !== "UDP");
      return ports
        .flatMap((port) => nodePortsOf(object, port).slice(0, 1))
        .flatMap((port) => urlOf("http", anyAddress, port));
    }
    const own = tasks.filter((task) => {
      const owner = controllerOf(task);
      return titleOf(owner ? { kind: owner.kind, metadata: owner } : task) === titleOf(object);
    });
    return own.flatMap(({ status }) => {
      const node = nodes.find(({ metadata }) => metadata.name === status.nodeName);
      return (status.ports ?? [])
        .filter(({ protocol }) => protocol !== "UDP")
        .flatMap(({ hostIP, hostPort }) =>
          urlOf(
            "http",
            hostIP && hostIP !== "0.0.0.0" ? hostIP : node && addressOf(node),
            hostPort,
          ),
        );
    });
  });
  return Array.from(new Set(urls));
}
