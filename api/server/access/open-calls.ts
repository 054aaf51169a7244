import { resourceOf } from "../../objects/definition.ts";
import { Nodes } from "../../objects/node.ts";
import { ClusterRoleBindings, ClusterRoles, RoleBindings, Roles } from "../../objects/rbac.ts";
import { Runs } from "../../objects/run.ts";
import { ServiceAccounts } from "../../objects/service-account.ts";
import { Tokens } from "../../objects/token.ts";
import { onAbort } from "../../../system/lifetime.ts";
import { ApiError } from "../../wire/status.ts";
import type { Core } from "../core.ts";
import type { Transition } from "../storage/history.ts";
import type { Action } from "../target.ts";
import { allows } from "./authorize.ts";
import { holderOf } from "./tokens.ts";
import type { User } from "./user.ts";

const GRANTS = new Set(
  [Tokens, ServiceAccounts, Roles, RoleBindings, ClusterRoles, ClusterRoleBindings].map(resourceOf),
);

interface OpenCall {
  user: User;
  action: Action;
  scope: AbortController;
}

/** Ends watches and streams whose caller has lost the right to them. */
export class OpenCalls {
  readonly #core: Core;
  readonly #calls = new Set<OpenCall>();

  constructor(core: Core) {
    this.#core = core;
    core.cache.listeners.add({
      changed: (transition) => this.#changed(transition),
      reloaded: () => this.#review(),
    });
  }

  track(call: OpenCall): void {
    const { cache, clock } = this.#core;
    this.#calls.add(call);
    const expiresAt = cache.get(Tokens, { name: call.user.token ?? "" })?.spec.expiresAt;
    const cancel =
      expiresAt === undefined
        ? undefined
        : clock.after(Date.parse(expiresAt) - clock.date(), () =>
            call.scope.abort(new ApiError("Unauthorized", "the credential has expired")),
          );
    onAbort(call.scope.signal, () => {
      this.#calls.delete(call);
      cancel?.();
    });
    this.#check(call);
  }

  #changed({ resource, before, after }: Transition): void {
    // Something new can only add rights.
    if (before === undefined) return;
    if (
      GRANTS.has(resource) ||
      resource === resourceOf(Runs) ||
      (resource === "nodes" && after === undefined)
    ) {
      this.#review();
    }
  }

  #review(): void {
    for (const call of this.#calls) this.#check(call);
  }

  /** A server's own node has no token, and is itself for as long as its Node exists. */
  #current(user: User): User | undefined {
    if (user.token !== undefined) return holderOf(this.#core, user.token);
    return this.#core.cache.get(Nodes, { name: user.node ?? "" }) && user;
  }

  #check({ user: caller, action, scope }: OpenCall): void {
    const user = this.#current(caller);
    if (user === undefined) {
      scope.abort(new ApiError("Unauthorized", "the credential has been revoked"));
    } else if (!allows(this.#core.cache, user, action)) {
      scope.abort(new ApiError("Forbidden", "the right to this has been taken away"));
    }
  }
}
