import type { Ref } from "../../objects/meta.ts";

export interface User {
  name: string;
  groups: readonly string[];
  /** The name of the Token that it showed, if it came from outside. */
  token?: string;
  /** Set for an agent. */
  node?: string;
  /** Set for a task that was given a token. */
  run?: Ref & { pipeline: string };
}

export const Group = {
  masters: "system:masters",
  nodes: "system:nodes",
  joiners: "system:joiners",
  authenticated: "system:authenticated",
} as const;

/** The loops in the server's own process, and other servers. */
export const SYSTEM_USER: User = { name: "system:orchctl", groups: [Group.masters] };

export function nodeUser(node: string): User {
  return { name: `system:node:${node}`, groups: [Group.nodes], node };
}

export function isSuperuser(user: User): boolean {
  return user.groups.includes(Group.masters);
}

/** The group of a namespace's steps that build, deploy or use a pipeline. It has the role `edit` there, with no binding. */
export function editingStepsOf(namespace: string | undefined): string {
  return `system:editing-steps:${namespace}`;
}
