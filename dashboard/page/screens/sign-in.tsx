import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { messageOf } from "../../../system/errors.ts";
import { signIn } from "../server.ts";

export function SignIn(): JSX.Element {
  const [refusal, setRefusal] = useState<string>();

  async function submit(given: string): Promise<void> {
    try {
      // A whole kubeconfig may have been pasted.
      await signIn(/token"?:\s*"?([\w.]+)/.exec(given)?.[1] ?? given.replaceAll(/[^\w.]/g, ""));
      location.reload();
    } catch (error) {
      setRefusal(messageOf(error));
    }
  }

  return (
    <form
      class="notice sign-in"
      onSubmit={(event) => {
        event.preventDefault();
        void submit(event.currentTarget.querySelector("input")?.value ?? "");
      }}
    >
      <h1>Sign in</h1>
      <p>
        Paste your kubeconfig or its token, or open a link from{" "}
        <code>orchctl dashboard --link</code>.
      </p>
      <input type="password" aria-label="Credential" autoComplete="current-password" required />
      <button class="primary">Sign in</button>
      {refusal && (
        <p class="refusal" role="alert">
          {refusal}
        </p>
      )}
    </form>
  );
}
