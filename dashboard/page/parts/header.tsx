import type { JSX } from "preact";
import { useLayoutEffect, useState } from "preact/hooks";
import type { Frame } from "../../protocol.ts";
import type { Section } from "../../route.ts";
import { go, hrefOf, useHere } from "../navigation.ts";
import { isShared, signOut } from "../server.ts";

export const TABS: { section: Section; label: string }[] = [
  { section: "overview", label: "Overview" },
  { section: "runs", label: "Runs" },
  { section: "tasks", label: "Tasks" },
  { section: "deployments", label: "Deployments" },
  { section: "nodes", label: "Nodes" },
  { section: "releases", label: "Releases" },
  { section: "domains", label: "Domains" },
  { section: "volumes", label: "Volumes" },
  { section: "logs", label: "Logs" },
];

const UNDER_ANOTHER_TAB: Partial<Record<Section, Section>> = {
  daemonsets: "deployments",
  backupplans: "volumes",
};

const THEME = "orchctl.theme";

export function Header({
  frame,
  connected,
}: {
  frame: Frame | undefined;
  connected: boolean;
}): JSX.Element {
  const { namespace, section } = useHere();
  const current = UNDER_ANOTHER_TAB[section] ?? section;
  // On a phone the tabs scroll.
  useLayoutEffect(
    () =>
      document
        .querySelector("nav [aria-current]")
        ?.scrollIntoView({ block: "nearest", inline: "center" }),
    [current],
  );
  return (
    <header class="top">
      <span class="brand">
        <img src="/icon.svg" alt="" width="22" height="22" />
        orchctl
      </span>
      <nav aria-label="Sections">
        {TABS.map((tab, i) => (
          <a
            href={hrefOf({ namespace, section: tab.section })}
            aria-current={tab.section === current ? "page" : undefined}
            aria-keyshortcuts={String(i + 1)}
            title={`Shortcut: ${i + 1}`}
          >
            {tab.label}
          </a>
        ))}
      </nav>
      {frame?.readOnly && <span class="chip">Read only</span>}
      <span class={`status ${connected ? "good" : "idle"}`} role="status">
        {connected ? "Live" : "Offline"}
      </span>
      {frame && (
        <select
          aria-label="Namespace"
          value={namespace}
          onChange={({ currentTarget }) => go({ namespace: currentTarget.value, section })}
        >
          {frame.namespaces.map((name) => (
            <option key={name} value={name}>
              {name}
            </option>
          ))}
        </select>
      )}
      <ThemeChoice />
      {isShared && frame && <button onClick={() => void signOut()}>Sign out</button>}
    </header>
  );
}

function ThemeChoice(): JSX.Element {
  const [theme, setTheme] = useState(localStorage.getItem(THEME) ?? "auto");
  useLayoutEffect(() => {
    document.documentElement.dataset["theme"] = theme;
    localStorage.setItem(THEME, theme);
  }, [theme]);
  return (
    <select
      aria-label="Theme"
      value={theme}
      onChange={({ currentTarget }) => setTheme(currentTarget.value)}
    >
      <option value="auto">Auto</option>
      <option value="light">Light</option>
      <option value="dark">Dark</option>
    </select>
  );
}
