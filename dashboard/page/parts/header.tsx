import type { JSX } from "preact";
import { useLayoutEffect, useState } from "preact/hooks";
import type { Frame } from "../../protocol.ts";
import type { Section } from "../../route.ts";
import { go, hrefOf, useHere } from "../navigation.ts";

export const TABS: { section: Section; label: string }[] = [
  { section: "overview", label: "Overview" },
  { section: "runs", label: "Runs" },
  { section: "tasks", label: "Tasks" },
  { section: "deployments", label: "Deployments" },
  { section: "nodes", label: "Nodes" },
];

const THEME = "orchctl.theme";

export function Header({
  frame,
  connected,
}: {
  frame: Frame | undefined;
  connected: boolean;
}): JSX.Element {
  const { namespace, section } = useHere();
  const current = section === "daemonsets" ? "deployments" : section;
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
