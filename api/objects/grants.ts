/** What a built-in role may do with a kind. `edit` also has all that `view` has, and `admin` all that `edit` has. */
export interface Grant {
  role: "view" | "edit" | "admin";
  verbs: readonly string[];
  subresource?: string;
}

export const READ = ["get", "list", "watch"];
export const WRITE = ["create", "update", "patch", "delete", "deletecollection"];

export const VIEWABLE: Grant[] = [{ role: "view", verbs: READ }];
export const EDITABLE: Grant[] = [...VIEWABLE, { role: "edit", verbs: WRITE }];

/** Every verb for `role`, and none for those below it. */
export function onlyFor(role: Grant["role"], subresource?: string): Grant {
  return { role, verbs: [...READ, ...WRITE], subresource };
}
