import { StrictMode, useState } from 'react';
import { createRoot } from 'react-dom/client';
import { Session } from './contract.js';
import { Dashboard } from './dashboard.js';

function App() {
  const [session, setSession] = useState<Session>();
  const [problem, setProblem] = useState('');

  async function signIn(form: FormData) {
    const response = await fetch('/api/login', {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify(Object.fromEntries(form)),
    }).catch(() => undefined);
    if (response?.ok) setSession(Session.parse(await response.json()));
    setProblem(response?.ok ? '' : 'Could not sign in.');
  }

  if (session) return <Dashboard session={session} onSignOut={() => setSession(undefined)} />;
  return (
    <form action={signIn}>
      <input name="name" placeholder="Name" />
      <input name="password" placeholder="Password" type="password" />
      <button>Sign in</button>
      <p role="alert">{problem}</p>
    </form>
  );
}

createRoot(document.body.appendChild(document.createElement('main'))).render(
  <StrictMode>
    <App />
  </StrictMode>,
);
