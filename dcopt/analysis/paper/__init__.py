"""The paper's numerical studies, computed again."""
