// The address of a view. The page keeps it in its fragment, and asks the server for it by the same text.

export const SECTIONS = [
  "overview",
  "runs",
  "tasks",
  "deployments",
  "daemonsets",
  "nodes",
  "releases",
  "domains",
  "volumes",
  "backupplans",
  "logs",
] as const;

export type Section = (typeof SECTIONS)[number];

export interface Route {
  /** Absent for that of the kubeconfig. */
  namespace?: string;
  section: Section;
  name?: string;
  /** Only rows that have all these words. */
  filter?: string;
  /** From 1. */
  page?: number;
  /** Whose log is shown. Absent for the latest. */
  attempt?: number;
  container?: string;
  /** Whose logs are searched, as KIND/NAME, and how far back. */
  subject?: string;
  since?: string;
}

/** Undefined for a kind that has no view of its own. */
export function routeToObject(
  namespace: string | undefined,
  kind: string,
  name: string,
): Route | undefined {
  const section =
    kind === "Ingress" ? "domains" : SECTIONS.find((each) => each === `${kind.toLowerCase()}s`);
  return section && { namespace, section, name };
}

/** Reads `/NAMESPACE/SECTION/NAME?filter=...`. Whatever is missing or makes no sense takes its default. */
export function parseRoute(text: string): Route {
  const [, path = "", search] = /^([^?]*)\??(.*)$/s.exec(text) ?? [];
  const [namespace, section, name] = path.split("/").filter(Boolean);
  const query = new URLSearchParams(search);
  const ordinal = (key: string): number | undefined =>
    /^[1-9]\d{0,8}$/.test(query.get(key) ?? "") ? Number(query.get(key)) : undefined;
  return {
    namespace,
    section: SECTIONS.find((each) => each === section) ?? "overview",
    name,
    filter: query.get("filter") ?? undefined,
    page: ordinal("page"),
    attempt: ordinal("attempt"),
    container: query.get("container") ?? undefined,
    subject: query.get("subject") ?? undefined,
    since: query.get("since") ?? undefined,
  };
}

export function formatRoute({ namespace, section, name, ...rest }: Route): string {
  const query = new URLSearchParams();
  for (const [key, value] of Object.entries(rest)) if (value) query.set(key, String(value));
  const path = namespace === undefined ? [] : [namespace, section, name].filter(Boolean);
  return `/${path.join("/")}${query.size > 0 ? `?${query.toString()}` : ""}`;
}
