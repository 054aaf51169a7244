set -e
mkdir -p reports
python3 app/app.py migrate >reports/migrate.txt 2>&1
